# docker compose up                       one gateway on SQLite
# docker compose up replica-1 replica-2   two replicas on PostgreSQL
# docker compose up demo                  the demo, which needs no account

x-gateway: &gateway
  build: .
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # A call may take 330 s, after 30 s of retries. Killed sooner, its charge becomes uncertain.
  stop_grace_period: 6m15s
  # The whole folder, as an editor replaces a file and a mount of that file alone would not follow.
  volumes: ["ledger:/data", "./policies:/policies:ro"]
  # A name with no value is passed on from the shell or from .env, if it is set there.
  environment: &environment
    CREDITGATE_ADMIN_HOST: 0.0.0.0
    CREDITGATE_ADMIN_TOKEN:
    CREDITGATE_POLICY:
    CREDITGATE_BUDGET:
    CREDITGATE_UPSTREAM:
    CREDITGATE_WORKERS:
    BITHUMAN_API_SECRET:

x-replica: &replica
  <<: *gateway
  profiles: [replicas]
  depends_on:
    postgres: {condition: service_healthy}
  environment:
    <<: *environment
    CREDITGATE_STORE: postgresql://creditgate@postgres/creditgate
    PGPASSWORD: ${POSTGRES_PASSWORD:-creditgate}

services:
  gateway:
    <<: *gateway
    ports: ["127.0.0.1:8402:8402", "127.0.0.1:8403:8403"]

  replica-1:
    <<: *replica
    ports: ["127.0.0.1:8412:8402", "127.0.0.1:8413:8403"]

  replica-2:
    <<: *replica
    ports: ["127.0.0.1:8422:8402", "127.0.0.1:8423:8403"]

  postgres:
    image: postgres:16
    profiles: [replicas]
    restart: unless-stopped
    environment:
      POSTGRES_USER: creditgate
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-creditgate}
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      # Over TCP, which is closed while the image sets up its database.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, creditgate]
      interval: 2s
      retries: 30

  demo:
    build: .
    profiles: [demo]
    command: [demo]
    ports: ["127.0.0.1:8432:8432", "127.0.0.1:8433:8433"]
    environment:
      CREDITGATE_PORT: "8432"
      CREDITGATE_ADMIN_PORT: "8433"

volumes:
  ledger:
  postgres:
