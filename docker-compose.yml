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

  # An S3 server for the platform's files: see docs/storage.md. Runners can reach it, so it never starts without keys.
  s3:
    profiles: [s3]
    image: chrislusf/seaweedfs:4.18
    entrypoint: [sh, -ec]
    command:
      - |
        test -n "$$AWS_ACCESS_KEY_ID" -a -n "$$AWS_SECRET_ACCESS_KEY" || {
          echo "Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY in .env." >&2; exit 1; }
        (
          until wget -qO /dev/null http://127.0.0.1:8334/healthz; do sleep 1; done
          printf '%s\n' "fs.configure -locationPrefix=/buckets/ -fsync -volumeGrowthCount=1 -apply" \
            "s3.bucket.create -name molecule" | weed shell -master=127.0.0.1:9333
        ) &
        exec weed server -dir=. -ip=127.0.0.1 -master.port=9333 -master.peers=none -master.telemetry=false \
          -master.volumeSizeLimitMB=1024 -volume.port=9340 -volume.max=0 -volume.preStopSeconds=0 -filer.port=8888 \
          -s3 -s3.port=8334 -s3.port.iceberg=0 -s3.iam=false
    working_dir: /data
    init: true
    restart: unless-stopped
    environment:
      AWS_ACCESS_KEY_ID:
      AWS_SECRET_ACCESS_KEY:
    volumes:
      - s3:/data
    stop_grace_period: 30s
    healthcheck:
      <<: *checks
      test: [CMD, wget, -qO, /dev/null, "http://127.0.0.1:8888/buckets/molecule/"]

  # SeaweedFS's other ports ask for no key. So it listens on its own loopback, and this opens S3 alone, as s3:8333.
  s3-port:
    profiles: [s3]
    image: alpine/socat:1.8.0.3
    command: ["TCP-LISTEN:8333,bind=0.0.0.0,fork,reuseaddr,nodelay,backlog=512", "TCP:127.0.0.1:8334,nodelay"]
    network_mode: service:s3
    restart: unless-stopped
    depends_on:
      s3: {condition: service_healthy, restart: true}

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
      s3-port: {condition: service_started, required: false}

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
  # Landlock guards its agents, which needs no privilege. For `isolation: strict`, see docs/operations.md.
  worker:
    <<: *platform
    command: molecule worker --concurrency ${MOLECULE_WORKER_CONCURRENCY:-100}
    # Longer than any agent's stop_grace_seconds, after which its turn is handed on.
    stop_grace_period: 60s
    healthcheck: *alive

volumes:
  data:
  postgres:
  s3:
