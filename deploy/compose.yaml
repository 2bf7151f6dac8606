# A scheduler and workers under mutual TLS, on one machine. In this directory:
#   ./make-certs.sh certs && mkdir data
#   export DASK_OPT_USER="$(id -u):$(id -g)"
#   docker compose up --build --detach --scale worker=4
#   docker compose run --rm --service-ports driver dask-opt tune --example ppo-cartpole \
#       --scheduler tls://scheduler:8786 --dashboard 0.0.0.0:8788
name: dask-opt

x-node: &node
  image: dask-opt:0.1.0
  # The image is built here. One of this name in a registry would be a stranger's.
  pull_policy: never
  # The owner of certs/ and data/, since only the owner can read a key.
  user: ${DASK_OPT_USER:?set it to your user and group ids, as the top of compose.yaml shows}
  init: true
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  scheduler:
    <<: *node
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command:
      - dask
      - scheduler
      - --tls-ca-file=/certs/ca.crt
      - --tls-cert=/certs/tls.crt
      - --tls-key=/certs/tls.key
      - --dashboard-address=:8787
    volumes: [./certs/scheduler:/certs:ro, /tmp]
    # Dask's pages have no login, so they are published on loopback only.
    ports: ["127.0.0.1:8786:8786", "127.0.0.1:8787:8787"]
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - import urllib.request as r; r.urlopen("http://127.0.0.1:8787/health")
      interval: 5s
      start_period: 60s
    restart: unless-stopped

  worker:
    <<: *node
    command:
      - dask
      - worker
      - tls://scheduler:8786
      - --tls-ca-file=/certs/ca.crt
      - --tls-cert=/certs/tls.crt
      - --tls-key=/certs/tls.key
      - --nthreads=1
      - --memory-limit=4GiB
      - --no-dashboard
      - --dashboard-address=127.0.0.1:0
    volumes: [./certs/worker:/certs:ro, ./data:/data, /tmp]
    depends_on:
      scheduler: { condition: service_healthy }
    deploy:
      replicas: 2
    # A worker exits when it loses the scheduler. This brings it back to the next one.
    restart: unless-stopped

  driver:
    <<: *node
    profiles: [driver]
    environment:
      DASK_DISTRIBUTED__COMM__TLS__CA_FILE: /certs/ca.crt
      DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT: /certs/tls.crt
      DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY: /certs/tls.key
    volumes: [./certs/client:/certs:ro, ./data:/data, /tmp]
    ports: ["127.0.0.1:8788:8788"]
    depends_on:
      scheduler: { condition: service_healthy }
