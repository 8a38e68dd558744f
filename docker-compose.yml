# Leeway on one host. It needs the secrets in .env, which deploy/make-env writes.

x-leeway: &leeway
  build: .
  image: leeway-doe:local
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  environment:
    LEEWAY_DATABASE_URL: postgresql://leeway:${POSTGRES_PASSWORD:?run deploy/make-env}@postgres:5432/leeway
    LEEWAY_REDIS_URL: redis://:${REDIS_PASSWORD:?run deploy/make-env}@redis:6379/0
    LEEWAY_CSIP_PROXY_SECRET: ${CSIP_PROXY_SECRET:?run deploy/make-env}
    LEEWAY_CSIP_PEN: ${CSIP_PEN:-}
    LEEWAY_CSIP_PEN_FORM: ${CSIP_PEN_FORM:-}
    LEEWAY_CSIP_PIN: ${CSIP_PIN:-}
    LEEWAY_CSIP_NOTIFY_CA: ${CSIP_NOTIFY_CA:-}
    LEEWAY_CSIP_NOTIFY_CERTIFICATE: ${CSIP_NOTIFY_CERTIFICATE:-}
    LEEWAY_OIDC_ISSUER: ${OIDC_ISSUER:-}
    LEEWAY_OIDC_CLIENT_ID: ${OIDC_CLIENT_ID:-}
    LEEWAY_OIDC_CLIENT_SECRET: ${OIDC_CLIENT_SECRET:-}
    LEEWAY_OIDC_REDIRECT_URL: ${OIDC_REDIRECT_URL:-}
    LEEWAY_OIDC_GROUPS: ${OIDC_GROUPS:-}
    LEEWAY_OIDC_GROUPS_CLAIM: ${OIDC_GROUPS_CLAIM:-}
    LEEWAY_OIDC_SCOPES: ${OIDC_SCOPES:-}
    LEEWAY_OIDC_SESSION_HOURS: ${OIDC_SESSION_HOURS:-}
    LEEWAY_OIDC_CA: ${OIDC_CA:-}
  # For the files that those settings name.
  volumes: ["./certificates/leeway:/etc/leeway:ro"]
  depends_on:
    migration:
      condition: service_completed_successfully
    redis:
      condition: service_healthy

x-checks: &checks
  interval: 15s
  timeout: 10s
  retries: 4
  start_period: 30s

x-proxy: &proxy
  image: nginx:1.28-bookworm
  restart: unless-stopped
  security_opt: ["no-new-privileges:true"]
  depends_on:
    api:
      condition: service_healthy

x-proxy-settings: &proxy-settings
  LEEWAY_LISTEN: "443"
  LEEWAY_UPSTREAM: api:8000
  LEEWAY_CERTIFICATES: /etc/leeway

services:
  migration:
    <<: *leeway
    command: [leeway, migrate]
    restart: "no"
    depends_on:
      postgres:
        condition: service_healthy

  api:
    <<: *leeway
    command: [leeway, serve, --host, 0.0.0.0, --port, "8000", --workers, "2"]
    # Keys travel in the clear until a TLS proxy is put in front, so only this host is let in.
    ports: ["127.0.0.1:${API_PORT:-8000}:8000"]
    stop_grace_period: 40s
    healthcheck:
      <<: *checks
      test: [CMD, leeway, probe, api, --port, "8000"]

  worker:
    <<: *leeway
    command: [leeway, worker, --concurrency, "2"]
    stop_grace_period: 2m
    healthcheck:
      <<: *checks
      test: [CMD, leeway, probe, worker]

  scheduler:
    <<: *leeway
    command: [leeway, scheduler]
    healthcheck:
      <<: *checks
      test: [CMD, leeway, probe, scheduler]

  api-proxy:
    <<: *proxy
    profiles: [tls]
    ports: ["${TLS_PORT:-443}:443"]
    environment: *proxy-settings
    volumes:
      - ./deploy/nginx/api.conf.template:/etc/nginx/templates/default.conf.template:ro
      - ./certificates/api:/etc/leeway:ro

  csip-proxy:
    <<: *proxy
    profiles: [csip]
    ports: ["${CSIP_PORT:-8443}:443"]
    environment:
      <<: *proxy-settings
      LEEWAY_CSIP_PROXY_SECRET: ${CSIP_PROXY_SECRET:?run deploy/make-env}
    volumes:
      - ./deploy/nginx/csip.conf.template:/etc/nginx/templates/default.conf.template:ro
      - ./certificates/csip:/etc/leeway:ro

  postgres:
    image: postgres:15-bookworm
    restart: unless-stopped
    environment:
      POSTGRES_USER: leeway
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?run deploy/make-env}
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      <<: *checks
      interval: 3s
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, leeway]

  redis:
    image: redis:7-bookworm
    restart: unless-stopped
    # Nothing in Redis needs to survive, so nothing is written to disk.
    command: [redis-server, --save, "", --requirepass, "${REDIS_PASSWORD:?run deploy/make-env}"]
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?run deploy/make-env}
    healthcheck:
      <<: *checks
      interval: 3s
      test: [CMD-SHELL, "redis-cli ping | grep -q PONG"]

volumes:
  postgres:
