# Keys, passwords and any other setting go into .env: see docs/operations.md.
name: molecule

x-environment: &environment
  DATABASE_URL: postgresql://molecule:${POSTGRES_PASSWORD:?set it in .env}@postgres:5432/molecule
  REDIS_URL: redis://:${REDIS_PASSWORD:?set it in .env}@redis:6379/0
  MOLECULE_SECRET_KEY: ${MOLECULE_SECRET_KEY:?set it in .env}
  ADMIN_TOKEN: ${ADMIN_TOKEN:?set it in .env}
  PLATFORM_URL: ${PLATFORM_URL:-http://localhost:8080}
  MOLECULE_LOG_FORMAT: ${MOLECULE_LOG_FORMAT:-json}
  MOLECULE_ALIVE_FILE: /tmp/alive

x-platform: &platform
  build:
    context: .
    args:
      EXTRAS: ${MOLECULE_EXTRAS:-}
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  env_file: .env
  environment: *environment
  volumes:
    - data:/data
    - ${MOLECULE_AGENTS_DIR:-./examples}:/agents:ro
  depends_on:
    migrate: {condition: service_completed_successfully}
  stop_grace_period: 30s

x-checks: &checks
  interval: 10s
  timeout: 5s
  retries: 3
  start_period: 60s

x-alive: &alive
  <<: *checks
  test: [CMD-SHELL, 'find "$$MOLECULE_ALIVE_FILE" -newermt "30 seconds ago" | grep -q .']

services:
  postgres:
    image: pgvector/pgvector:pg18
    command: [postgres, -h, 0.0.0.0, -p, "5432", -c, max_connections=200]
    restart: unless-stopped
    shm_size: 256mb
    environment:
      POSTGRES_USER: molecule
      POSTGRES_DB: molecule
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
    volumes:
      - postgres:/var/lib/postgresql
    stop_signal: SIGINT
    stop_grace_period: 60s
    healthcheck:
      <<: *checks
      # Over TCP, because the server that sets up a new cluster already answers on the socket.
      test: [CMD, pg_isready, -h, 127.0.0.1, -p, "5432", -U, molecule]

  # It only wakes workers, so it keeps nothing.
  redis:
    image: redis:7
    command: [redis-server, --bind, 0.0.0.0, --port, "6379", --save, "", --requirepass, "${REDIS_PASSWORD:?set it in .env}"]
    restart: unless-stopped
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?set it in .env}
    stop_grace_period: 10s
    healthcheck:
      <<: *checks
      test: [CMD-SHELL, "redis-cli -p 6379 ping | grep -q PONG"]

  migrate:
    <<: *platform
    command: [python, -m, django, prepare]
    restart: "no"
    environment:
      <<: *environment
      MOLECULE_ADMIN_PASSWORD: ${MOLECULE_ADMIN_PASSWORD:?set it in .env}
    depends_on:
      postgres: {condition: service_healthy}
      redis: {condition: service_healthy}

  web:
    <<: *platform
    command: >-
      python -m uvicorn molecule.asgi:application --host 0.0.0.0 --port 8080
      --no-access-log --no-server-header --timeout-graceful-shutdown 2
    ports:
      - 127.0.0.1:8080:8080
    healthcheck:
      <<: *checks
      test:
        - CMD
        - python
        - -c
        - |
          from http.client import HTTPConnection
          web = HTTPConnection("127.0.0.1", 8080)
          web.request("GET", "/health")
          answer = web.getresponse()
          print(answer.read().decode())
          raise SystemExit(answer.status != 200)

  beat:
    <<: *platform
    command: python -m celery --quiet -A molecule beat
    healthcheck: *alive

  control:
    <<: *platform
    command: >-
      python -m celery --quiet -A molecule worker -Q control -c 8
      --without-gossip --without-mingle --without-heartbeat
    healthcheck: *alive

  # docker compose up --detach --scale worker=3
  worker:
    <<: *platform
    command: molecule worker --concurrency ${MOLECULE_WORKER_CONCURRENCY:-100}
    # Longer than any agent's stop_grace_seconds, after which its turn is handed on.
    stop_grace_period: 60s
    healthcheck: *alive

volumes:
  data:
  postgres:
