# Deployments for a Prefect work pool. Set the paths and the scheduler, then from the root of the checkout:
#   prefect work-pool create ep-service --type process
#   prefect deploy --all --prefect-file deploy/prefect.yaml
#   prefect worker start --pool ep-service
name: ep-service

pull:
  - prefect.deployments.steps.set_working_directory:
      directory: "{{ $PWD }}"

definitions:
  scheduler: &scheduler tcp://127.0.0.1:8786
  common: &common
    work_pool: {name: ep-service}
    concurrency_limit: {limit: 1, collision_strategy: CANCEL_NEW}

deployments:
  - <<: *common
    name: nightly
    entrypoint: flows/nightly.py:nightly
    parameters: {inbox: /data/inbox, out: /results/nightly, scheduler: *scheduler}
    schedules: [{cron: 0 6 * * *, timezone: UTC}]

  - <<: *common
    name: htru-s
    entrypoint: flows/htru_s.py:htru_s
    parameters: {archive: /data/htru-s/mid, out: /results/htru-s-mid, latitude: mid, scheduler: *scheduler}

  - <<: *common
    name: pmps
    entrypoint: flows/pmps.py:pmps
    parameters: {archive: /data/pmps, out: /results/pmps, scheduler: *scheduler}

  - <<: *common
    name: terzan-5
    entrypoint: flows/globular_cluster.py:globular_cluster
    parameters: {archive: /data/terzan-5, out: /results/terzan-5, dm: 238, scheduler: *scheduler}
