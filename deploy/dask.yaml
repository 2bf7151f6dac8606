# Dask's settings for the scheduler and workers of a dask-opt cluster. Point DASK_CONFIG here.
distributed:
  comm:
    # Whoever reaches a scheduler can run code on it, so refuse to start without TLS.
    require-encryption: true
  scheduler:
    # Hands a queued trial to a worker that has just joined or become free.
    work-stealing-interval: 100ms
  worker:
    # Lets a job start processes of its own.
    daemon: false
    memory:
      # A paused worker would wait for ever for memory that its own task holds.
      pause: false
    http:
      routes: []
    profile:
      enabled: false
  nanny:
    # One thread a worker process. A variable that is set already wins.
    pre-spawn-environ:
      OMP_NUM_THREADS: 1
      OPENBLAS_NUM_THREADS: 1
      MKL_NUM_THREADS: 1
      NUMBA_NUM_THREADS: 1
      TF_NUM_INTRAOP_THREADS: 1
      TF_NUM_INTEROP_THREADS: 1
