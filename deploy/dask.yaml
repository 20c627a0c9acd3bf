# Dask's settings for schedulers and workers that you start yourself.
# Put this in /etc/dask, or name it in DASK_CONFIG.
distributed:
  scheduler:
    # Dask puts a task where its predecessors ran, and by default an idle worker waits a second to take it.
    work-stealing-interval: 50ms
  nanny:
    pre-spawn-environ:
      # Dask's default returns memory to the system at once, and every large array then faults in afresh.
      MALLOC_TRIM_THRESHOLD_: 268435456
      MALLOC_MMAP_THRESHOLD_: 33554432
      # Or each of Zarr's threads would keep that much for itself.
      MALLOC_ARENA_MAX: 1
  worker:
    profile:
      enabled: false
  admin:
    tick:
      interval: 500ms
    system-monitor:
      gil:
        enabled: false
