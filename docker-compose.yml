# A main site of three HYBRID nodes and a far site of one, each node with its own PostgreSQL, and the
# TPC-W store in both sites. docs/compose.md has the ports and things to try.

x-service: &service
  image: ${PGCHORUS_IMAGE:-pgchorus:local}
  pull_policy: never
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # Only the services' names are needed. That of one which is away then fails within a second.
  dns: [127.0.0.1]
  dns_opt: ["timeout:1", "attempts:1"]
  # The official base would leave an unnamed volume here for every container.
  tmpfs: [/var/lib/postgresql]
  environment:
    PGPASSWORD: ${PGCHORUS_PASSWORD:-pgchorus}

x-timing: &timing
  interval: 3s
  timeout: 5s
  retries: 5
  start_period: 2m

x-healthy: &healthy
  condition: service_healthy

x-done: &done
  condition: service_completed_successfully

x-database: &database
  <<: *service
  command: [database]
  shm_size: 256m
  stop_grace_period: 1m
  depends_on: {init: *done}
  healthcheck:
    <<: *timing
    test: [CMD, pg_isready, --quiet, --host=127.0.0.1]

x-node: &node
  <<: *service
  command: [node]
  healthcheck:
    <<: *timing
    test: [CMD, pgchorus-service, probe, "8432", /ready]

x-store: &store
  <<: *service
  healthcheck:
    <<: *timing
    test: [CMD, pgchorus-service, probe, "8080", /]

services:
  init:
    <<: *service
    pull_policy: build
    build:
      context: .
      args:
        RUST_IMAGE: ${RUST_IMAGE:-rust:1-bookworm}
        POSTGRES_IMAGE: ${POSTGRES_IMAGE:-postgres:18-bookworm}
    command: [init]
    restart: "no"
    networks: [main]
    volumes: ["authority:/nodes", "n1:/nodes/n1", "n2:/nodes/n2", "n3:/nodes/n3", "n4:/nodes/n4"]

  db1:
    <<: *database
    networks: [main]
    volumes: ["db1:/data"]
  n1:
    <<: *node
    depends_on: {db1: *healthy}
    networks: [main, wan]
    volumes: ["n1:/data"]
    ports: ["${PGCHORUS_ADDRESS:-127.0.0.1}:6501:6432", "${PGCHORUS_ADDRESS:-127.0.0.1}:8501:8432"]

  db2:
    <<: *database
    networks: [main]
    volumes: ["db2:/data"]
  n2:
    <<: *node
    depends_on: {db2: *healthy}
    networks: [main, wan]
    volumes: ["n2:/data"]
    ports: ["${PGCHORUS_ADDRESS:-127.0.0.1}:6502:6432", "${PGCHORUS_ADDRESS:-127.0.0.1}:8502:8432"]

  db3:
    <<: *database
    networks: [main]
    volumes: ["db3:/data"]
  n3:
    <<: *node
    depends_on: {db3: *healthy}
    networks: [main, wan]
    volumes: ["n3:/data"]
    ports: ["${PGCHORUS_ADDRESS:-127.0.0.1}:6503:6432", "${PGCHORUS_ADDRESS:-127.0.0.1}:8503:8432"]

  db4:
    <<: *database
    networks: [far]
    volumes: ["db4:/data"]
  n4:
    <<: *node
    depends_on: {db4: *healthy}
    networks: [far, wan]
    volumes: ["n4:/data"]
    ports: ["${PGCHORUS_ADDRESS:-127.0.0.1}:6504:6432", "${PGCHORUS_ADDRESS:-127.0.0.1}:8504:8432"]

  load:
    <<: *service
    command: [load, n1]
    restart: "no"
    depends_on: {n1: *healthy, n2: *healthy, n3: *healthy}
    networks: [main]
  store:
    <<: *store
    command: [store, "n1,n2,n3"]
    depends_on: {load: *done}
    networks: [main]
    ports: ["${PGCHORUS_ADDRESS:-127.0.0.1}:8080:8080"]
  far-store:
    <<: *store
    command: [store, n4]
    depends_on: {load: *done, n4: *healthy}
    networks: [far]
    ports: ["${PGCHORUS_ADDRESS:-127.0.0.1}:8081:8080"]

networks:
  main: {}
  far: {}
  # The only way between the sites.
  wan: {internal: true}

volumes:
  authority: {}
  db1: {}
  db2: {}
  db3: {}
  db4: {}
  n1: {}
  n2: {}
  n3: {}
  n4: {}
