# Needs a .env file: config/env.example, with IVRS_SECRET_KEY and POSTGRES_PASSWORD (both in hex).
x-gateway: &gateway
  build: .
  init: true
  env_file: .env
  environment:
    DATABASE_URL: postgresql://ivrs:${POSTGRES_PASSWORD:?Set it in .env}@database/ivrs
    REDIS_URL: redis://queue:6379
    IVRS_SECRET_KEY: ${IVRS_SECRET_KEY:?Set it in .env}
  volumes: ["backups:/backups"]
  restart: unless-stopped
  stop_grace_period: 60s
  depends_on:
    release: { condition: service_completed_successfully }
    queue: { condition: service_started }

services:
  release:
    <<: *gateway
    command: ivrs db upgrade
    restart: "no"
    depends_on:
      database: { condition: service_healthy }
  web:
    <<: *gateway
    command: ivrs web
    # For a proxy on this machine, which ends TLS.
    ports: ["127.0.0.1:8000:8000"]
    healthcheck:
      test: ["CMD", "python", "-c", "import urllib.request as u; u.urlopen('http://127.0.0.1:8000/healthz')"]
      interval: 30s
      timeout: 10s
  worker:
    <<: *gateway
    command: ivrs worker
  database:
    image: postgres:16
    environment:
      POSTGRES_USER: ivrs
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?Set it in .env}
    volumes: ["database:/var/lib/postgresql/data"]
    restart: unless-stopped
    healthcheck:
      test: pg_isready --host 127.0.0.1 --username ivrs
      interval: 2s
      retries: 30
  queue:
    image: valkey/valkey:8
    command: ["valkey-server", "--save", ""]
    restart: unless-stopped

volumes:
  database:
  backups:
