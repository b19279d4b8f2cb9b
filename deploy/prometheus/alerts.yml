groups:
  - name: bacc
    rules:
      - alert: BaccMasterDown
        expr: absent(bacc_workers)
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: No master is reporting metrics.

      - alert: BaccFewerMasters
        expr: count(bacc_workers) < quantile_over_time(0.9, count(bacc_workers)[1h:1m])
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: Fewer masters are reporting than did in the last hour.

      - alert: BaccNoWorkers
        expr: bacc_workers == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: A master has no workers, so it cannot run a job.

      - record: scheme:bacc_job_estimated_error_ratio:mean5m
        expr: |
          sum by (scheme) (rate(bacc_job_estimated_error_ratio_sum[5m]))
          / (sum by (scheme) (rate(bacc_job_estimated_error_ratio_count[5m])) > 0)

      - alert: BaccErrorRising
        expr: |
          scheme:bacc_job_estimated_error_ratio:mean5m > 0.01
          and scheme:bacc_job_estimated_error_ratio:mean5m
            > 2 * avg_over_time(scheme:bacc_job_estimated_error_ratio:mean5m[1h] offset 15m)
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The estimated error of {{ $labels.scheme }} jobs has more than doubled.

      - alert: BaccDeadlinesMissed
        expr: |
          sum(rate(bacc_jobs_total{outcome="deadline_exceeded"}[5m]))
          / sum(rate(bacc_jobs_total[5m])) > 0.01
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Over 1% of jobs reach their deadline with nothing to decode.

      # Every master reports every dataset. The one that reaches the most workers knows best.
      - alert: BaccDatasetRedundancyLost
        expr: |
          min without (instance, pod, node) (bacc_dataset_missing_shares) > 0
          and max without (instance, pod, node) (bacc_dataset_spare_shares) >= 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The dataset {{ $labels.dataset }} has lost shares that are not being rebuilt.

      - alert: BaccDatasetLost
        expr: max without (instance, pod, node) (bacc_dataset_spare_shares) < 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The workers hold too few shares of the dataset {{ $labels.dataset }}.

      - alert: BaccDatabaseDown
        expr: bacc_database_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: A master cannot use its database, so it serves no datasets.
