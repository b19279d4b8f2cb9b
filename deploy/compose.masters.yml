# On top of docker-compose.yml: a second master, and a PostgreSQL for both.
# See docs/reference/deployment.md.
x-database: &database
  BACC_STORE: ${BACC_DATABASE:-postgresql://bacc@postgres/bacc}
  PGPASSWORD: &password ${BACC_DATABASE_PASSWORD:?set it to a password for the database}

services:
  master:
    environment: *database

  master-2:
    extends: { file: docker-compose.yml, service: master }
    environment: *database
    # The name `master` then stands for both, to workers, to clients and to Prometheus.
    networks:
      default: { aliases: [master] }
    ports: !override ["127.0.0.1:${BACC_SECOND_MASTER_PORT:-50052}:50051"]
    build: !reset null
    depends_on: [master]

  postgres:
    image: ${BACC_POSTGRES_IMAGE:-postgres:17.6}
    restart: unless-stopped
    environment: { POSTGRES_USER: bacc, POSTGRES_PASSWORD: *password }
    healthcheck: { test: [CMD, pg_isready, --host=127.0.0.1, --username=bacc], interval: 2s, start_period: 60s }
    volumes: ["postgres:/var/lib/postgresql/data"]

volumes:
  postgres:
