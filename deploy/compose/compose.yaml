# PostgreSQL and two replicas, on this machine's ports 8420 and 8421. Run ./make-secrets first.
name: agentroot

x-program: &program
  build: {context: ../.., dockerfile: deploy/Dockerfile}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-replica: &replica
  <<: *program
  environment:
    REGISTRY_PUBLIC_URL: ${REGISTRY_PUBLIC_URL:-http://127.0.0.1:8420}
    REGISTRY_ALLOW_PLAIN_HTTP: "true"
    REGISTRY_DATABASE_URL: postgres://agentroot@postgres/agentroot
    REGISTRY_MASTER_KEY_FILE: /run/secrets/master.key
    PGPASSFILE: /run/secrets/pgpass
  secrets: [master.key, pgpass]
  depends_on:
    migrate: {condition: service_completed_successfully}
  restart: unless-stopped
  stop_grace_period: 30s
  ulimits: {nofile: 65536, core: 0}

services:
  postgres:
    image: postgres:17
    environment:
      POSTGRES_PASSWORD_FILE: /run/secrets/postgres.password
    secrets: [postgres.password, owner.password, runtime.password]
    volumes:
      - database:/var/lib/postgresql/data
      - ../postgres/roles.sql:/docker-entrypoint-initdb.d/1-roles.sql:ro
      - ./passwords.sql:/docker-entrypoint-initdb.d/2-passwords.sql:ro
    healthcheck:
      # Over TCP, because the server that runs those two files listens on its socket alone.
      test: [CMD, pg_isready, --host=127.0.0.1, --username=postgres]
      interval: 2s
      retries: 60
    restart: unless-stopped

  migrate:
    <<: *program
    entrypoint: [sh, -ec]
    command:
      - |
        export PGPASSWORD="$$(cat /run/secrets/owner.password)"
        registry migrate
        psql "$$REGISTRY_DATABASE_URL" -v ON_ERROR_STOP=1 -f /usr/share/agentroot/grants.sql
    environment:
      REGISTRY_DATABASE_URL: postgres://agentroot_owner@postgres/agentroot
    secrets: [owner.password]
    depends_on:
      postgres: {condition: service_healthy}

  replica-1:
    <<: *replica
    ports: ["127.0.0.1:8420:8420"]
    volumes: ["replica-1:/var/lib/agentroot"]

  replica-2:
    <<: *replica
    ports: ["127.0.0.1:8421:8420"]
    volumes: ["replica-2:/var/lib/agentroot"]

volumes: {database: {}, replica-1: {}, replica-2: {}}

secrets:
  master.key: {file: secrets/master.key}
  pgpass: {file: secrets/pgpass}
  postgres.password: {file: secrets/postgres.password}
  owner.password: {file: secrets/owner.password}
  runtime.password: {file: secrets/runtime.password}
