# PostgreSQL, one API server and two workers that share a volume. See docs/deployment.md.
x-dnetreg: &dnetreg
  build: .
  init: true
  restart: unless-stopped
  stop_grace_period: 20s
  environment:
    DNETREG_API_KEY: ${DNETREG_API_KEY:?set it to a long random string}
    DNETREG_DATABASE_URL: postgresql://dnetreg@database/dnetreg
    PGPASSWORD: &password ${POSTGRES_PASSWORD:?set it to a long random string}
  volumes:
    - data:/data
  depends_on:
    database:
      condition: service_healthy

services:
  database:
    image: postgres:16
    restart: unless-stopped
    environment:
      POSTGRES_USER: dnetreg
      POSTGRES_PASSWORD: *password
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, dnetreg]
      interval: 5s
      retries: 12

  api:
    <<: *dnetreg
    command: [dnetreg, serve, --workers, "0"]
    ports:
      - 127.0.0.1:8000:8000

  worker:
    <<: *dnetreg
    command: [dnetreg, worker]
    healthcheck:
      disable: true # the image's check is of the HTTP port
    deploy:
      replicas: 2

volumes:
  data:
  database:
