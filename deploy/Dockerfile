# One image for the scheduler, the workers and the driver. From the root of the clone:
#   docker build -f deploy/Dockerfile -t dask-opt:0.1.0 --build-arg EXTRAS=hic,http,rl,s3 .
FROM python:3.11-slim-bookworm AS build
ARG EXTRAS=hic,http,rl,s3
WORKDIR /src
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY dask_opt dask_opt
COPY storage storage
COPY workflows workflows
# botocore, of the s3 extra, needs an older python-dateutil than the pinned one.
RUN sed -i '/^python-dateutil==/d' constraints.txt \
    && python -m venv /opt/dask-opt \
    && /opt/dask-opt/bin/pip install --no-cache-dir -c constraints.txt ".${EXTRAS:+[$EXTRAS]}"

FROM python:3.11-slim-bookworm
COPY --from=build /opt/dask-opt /opt/dask-opt
COPY deploy/dask.yaml /etc/dask/dask.yaml
RUN useradd --uid 1000 --no-create-home --home-dir /tmp dask && install -d -o dask /data
# Caches go under /tmp, so that any user id works, and a read-only root file system too.
ENV PATH=/opt/dask-opt/bin:$PATH \
    HOME=/tmp \
    NUMBA_CACHE_DIR=/tmp/numba \
    PYTHONUNBUFFERED=1
USER 1000:1000
WORKDIR /data
CMD ["dask-opt", "--help"]
