rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: the workers go, and then the master
    interval: 1m
    input_series:
      - { series: bacc_workers, values: 8 8 0 0 0 stale }
    alert_rule_test:
      - { eval_time: 2m, alertname: BaccNoWorkers, exp_alerts: [] }
      - { eval_time: 4m, alertname: BaccMasterDown, exp_alerts: [] }
      - eval_time: 4m
        alertname: BaccNoWorkers
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations: { summary: "A master has no workers, so it cannot run a job." }
      - eval_time: 7m
        alertname: BaccMasterDown
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations: { summary: No master is reporting metrics. }

  - name: one error rises, one is high but steady, and one rises but stays tiny
    interval: 1m
    input_series:
      - { series: 'bacc_job_estimated_error_ratio_count{scheme="berrut"}', values: 0+100x80 }
      - { series: 'bacc_job_estimated_error_ratio_sum{scheme="berrut"}', values: 0+2x60 130+10x19 }
      - { series: 'bacc_job_estimated_error_ratio_count{scheme="spline"}', values: 0+100x80 }
      - { series: 'bacc_job_estimated_error_ratio_sum{scheme="spline"}', values: 0+20x80 }
      - { series: 'bacc_job_estimated_error_ratio_count{scheme="systematic"}', values: 0+100x80 }
      - { series: 'bacc_job_estimated_error_ratio_sum{scheme="systematic"}', values: 0x60 0+0.5x19 }
    alert_rule_test:
      - { eval_time: 60m, alertname: BaccErrorRising, exp_alerts: [] }
      - eval_time: 72m
        alertname: BaccErrorRising
        exp_alerts:
          - exp_labels: { severity: warning, scheme: berrut }
            exp_annotations: { summary: The estimated error of berrut jobs has more than doubled. }

  - name: answers at the deadline are fine, and no answers are not
    interval: 1m
    input_series:
      - { series: 'bacc_jobs_total{outcome="deadline"}', values: 0+100x30 }
      - { series: 'bacc_jobs_total{outcome="deadline_exceeded"}', values: 0x15 5+5x14 }
    alert_rule_test:
      - { eval_time: 15m, alertname: BaccDeadlinesMissed, exp_alerts: [] }
      - eval_time: 25m
        alertname: BaccDeadlinesMissed
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations: { summary: Over 1% of jobs reach their deadline with nothing to decode. }

  - name: one dataset is repaired, one is not and then has too few shares, and one never had a spare share
    interval: 1m
    input_series:
      - { series: 'bacc_dataset_missing_shares{dataset="repaired"}', values: 0 1 1 0x12 }
      - { series: 'bacc_dataset_spare_shares{dataset="repaired"}', values: 2 1 1 2x12 }
      - { series: 'bacc_dataset_missing_shares{dataset="index"}', values: 0 2x8 3x5 }
      - { series: 'bacc_dataset_spare_shares{dataset="index"}', values: 2 0x8 -1x5 }
      - { series: 'bacc_dataset_missing_shares{dataset="plain"}', values: 0x15 }
      - { series: 'bacc_dataset_spare_shares{dataset="plain"}', values: 0x15 }
    alert_rule_test:
      - { eval_time: 4m, alertname: BaccDatasetRedundancyLost, exp_alerts: [] }
      - { eval_time: 8m, alertname: BaccDatasetLost, exp_alerts: [] }
      - eval_time: 8m
        alertname: BaccDatasetRedundancyLost
        exp_alerts:
          - exp_labels: { severity: warning, dataset: index }
            exp_annotations:
              summary: The dataset index has lost shares that are not being rebuilt.
      - eval_time: 12m
        alertname: BaccDatasetLost
        exp_alerts:
          - exp_labels: { severity: critical, dataset: index }
            exp_annotations: { summary: The workers hold too few shares of the dataset index. }

  - name: of two masters, one is cut off from some workers and is then lost
    interval: 1m
    input_series:
      - { series: 'bacc_workers{instance="a"}', values: 8x40 }
      - { series: 'bacc_workers{instance="b"}', values: 5x20 stale }
      - { series: 'bacc_dataset_missing_shares{instance="a", dataset="whole"}', values: 0x40 }
      - { series: 'bacc_dataset_missing_shares{instance="b", dataset="whole"}', values: 3x20 stale }
      - { series: 'bacc_dataset_spare_shares{instance="a", dataset="whole"}', values: 2x40 }
      - { series: 'bacc_dataset_spare_shares{instance="b", dataset="whole"}', values: -1x20 stale }
      - { series: 'bacc_dataset_spare_shares{instance="a", dataset="gone"}', values: -1x40 }
      - { series: 'bacc_dataset_spare_shares{instance="b", dataset="gone"}', values: -2x20 stale }
    alert_rule_test:
      - { eval_time: 20m, alertname: BaccFewerMasters, exp_alerts: [] }
      - { eval_time: 20m, alertname: BaccDatasetRedundancyLost, exp_alerts: [] }
      - eval_time: 20m
        alertname: BaccDatasetLost
        exp_alerts:
          - exp_labels: { severity: critical, dataset: gone }
            exp_annotations: { summary: The workers hold too few shares of the dataset gone. }
      - { eval_time: 30m, alertname: BaccMasterDown, exp_alerts: [] }
      - eval_time: 30m
        alertname: BaccFewerMasters
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations: { summary: Fewer masters are reporting than did in the last hour. }

  - name: the database is down for a moment, and then for long
    interval: 1m
    input_series:
      - { series: bacc_database_up, values: 1 0 1 0x3 }
    alert_rule_test:
      - { eval_time: 1m, alertname: BaccDatabaseDown, exp_alerts: [] }
      - eval_time: 5m
        alertname: BaccDatabaseDown
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations: { summary: "A master cannot use its database, so it serves no datasets." }
