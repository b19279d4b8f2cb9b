global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files: [alerts.yml]

# Docker's DNS gives a record for each container of a name, so scaling needs no change here.
scrape_configs:
  - job_name: bacc-master
    dns_sd_configs:
      - names: [master]
        type: A
        port: 9464
        refresh_interval: 5s

  - job_name: bacc-worker
    dns_sd_configs:
      - names: [worker, straggler]
        type: A
        port: 9464
        refresh_interval: 5s
