# A cluster under mutual TLS, for the Dask Kubernetes operator. Push the image of
# deploy/Dockerfile to your registry and name it below, twice. Then:
#   deploy/make-certs.sh certs
#   kubectl create secret generic dask-opt-scheduler --from-file=certs/scheduler
#   kubectl create secret generic dask-opt-worker --from-file=certs/worker
#   kubectl apply -f deploy/kubernetes.yaml
#   kubectl port-forward service/dask-opt-scheduler 8786 8787
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: dask-opt
spec:
  scheduler:
    spec:
      automountServiceAccountToken: false
      securityContext: &pod-security
        runAsNonRoot: true
        # Makes the mounted key readable by the image's user.
        fsGroup: 1000
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: scheduler
          image: registry.invalid/dask-opt:0.1.0
          args:
            - dask
            - scheduler
            - --tls-ca-file=/certs/ca.crt
            - --tls-cert=/certs/tls.crt
            - --tls-key=/certs/tls.key
            - --dashboard-address=:8787
          # The operator finds both ports by these names.
          ports:
            - { name: tcp-comm, containerPort: 8786, protocol: TCP }
            - { name: http-dashboard, containerPort: 8787, protocol: TCP }
          readinessProbe:
            httpGet: { port: http-dashboard, path: /health }
          resources:
            requests: { cpu: "1", memory: 2Gi }
            limits: { memory: 2Gi }
          securityContext: &container-security
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts: &mounts
            - { name: certs, mountPath: /certs, readOnly: true }
            - { name: scratch, mountPath: /tmp }
      volumes:
        - { name: certs, secret: { secretName: dask-opt-scheduler, defaultMode: 288 } } # 0440
        - { name: scratch, emptyDir: {} }
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: dask-opt
        dask.org/component: scheduler
      ports:
        - { name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm }
        - { name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard }
  worker:
    replicas: 20
    spec:
      automountServiceAccountToken: false
      securityContext: *pod-security
      containers:
        - name: worker
          image: registry.invalid/dask-opt:0.1.0
          args:
            - dask
            - worker
            - $(DASK_SCHEDULER_ADDRESS)
            - --name=$(DASK_WORKER_NAME)
            - --tls-ca-file=/certs/ca.crt
            - --tls-cert=/certs/tls.crt
            - --tls-key=/certs/tls.key
            - --nthreads=1
            - --no-dashboard
            - --dashboard-address=127.0.0.1:0
          env:
            # The operator's own value starts with tcp://, which a TLS worker refuses.
            - { name: DASK_SCHEDULER_ADDRESS, value: "tls://dask-opt-scheduler:8786" }
          resources:
            requests: { cpu: "1", memory: 4Gi }
            limits: { memory: 4Gi }
          securityContext: *container-security
          volumeMounts: *mounts
      volumes:
        - { name: certs, secret: { secretName: dask-opt-worker, defaultMode: 288 } } # 0440
        - { name: scratch, emptyDir: {} }
---
# Dask's pages have no login, but the operator cannot scale down unless their port answers.
# Only the operator may reach it; kubectl port-forward is not affected.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dask-opt-scheduler
spec:
  podSelector:
    matchLabels:
      dask.org/cluster-name: dask-opt
      dask.org/component: scheduler
  policyTypes: [Ingress]
  ingress:
    - ports: [{ port: 8786, protocol: TCP }]
    - ports: [{ port: 8787, protocol: TCP }]
      from:
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: dask-operator }
          podSelector:
            matchLabels: { app.kubernetes.io/name: dask-kubernetes-operator }
