# A monitored cluster on one machine. See docs/reference/deployment.md.
name: bacc

x-build: &build
  context: .
  args:
    BASE_IMAGE: ${BACC_BASE_IMAGE:-python:3.11-slim}
    TORCH: ${BACC_TORCH:-0}

# Without a token, the services are open to this project's network and to this machine.
x-environment: &environment
  BACC_MASTER: master:50051
  BACC_TOKEN: ${BACC_TOKEN:-}
  BACC_INSECURE: "true"
  BACC_THREADS: ${BACC_THREADS:-1}

x-service: &service
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-worker: &worker
  <<: *service
  build: { <<: *build, target: worker }
  depends_on: [master]

services:
  master:
    <<: *service
    build: { <<: *build, target: master }
    # Compose would call these bacc-master and bacc-worker, and overwrite the images that you build.
    image: ${COMPOSE_PROJECT_NAME}-compose-master:0.3.0
    pull_policy: never
    environment: *environment
    volumes: ["store:/var/lib/bacc"]
    ports: ["127.0.0.1:${BACC_MASTER_PORT:-50051}:50051"]

  worker:
    <<: *worker
    image: ${COMPOSE_PROJECT_NAME}-compose-worker:0.3.0
    pull_policy: never
    environment:
      <<: *environment
      BACC_NAME: worker-{host}
    deploy: { replicas: 6 }

  straggler:
    <<: *worker
    environment:
      <<: *environment
      BACC_NAME: straggler-{host}
      BACC_DELAY: 2,exponential=1
    deploy: { replicas: 2 }

  load:
    <<: *service
    profiles: [load]
    build: { <<: *build, target: master }
    entrypoint: [python, /load.py]
    environment: *environment
    volumes: ["./deploy/load.py:/load.py:ro"]
    healthcheck: { disable: true }
    depends_on: [master]

  prometheus:
    image: ${BACC_PROMETHEUS_IMAGE:-prom/prometheus:v3.5.0}
    restart: unless-stopped
    volumes: ["./deploy/prometheus:/etc/prometheus:ro"]
    ports: ["127.0.0.1:${BACC_PROMETHEUS_PORT:-9090}:9090"]

  grafana:
    image: grafana/grafana:12.1.0
    restart: unless-stopped
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/bacc.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
    volumes:
      - ./deploy/grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./deploy/grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
    ports: ["127.0.0.1:${BACC_GRAFANA_PORT:-3000}:3000"]
    depends_on: [prometheus]

volumes:
  store:
