# A sample stream through Kafka and Flink into PostgreSQL, with both dashboards:
#
#   DB_PASSWORD=choose-one docker compose -f deploy/compose.yaml up --build
#
# Flink is at localhost:8081, the dashboard at localhost:8050 and Grafana at localhost:3000.
name: probstream

x-probstream: &probstream
  image: probstream:0.3.0
  pull_policy: never
  init: true
  environment:
    # Read by PostgreSQL's client library, which keeps it out of command lines and checkpoints.
    PGPASSWORD: ${DB_PASSWORD:?choose a password for PostgreSQL}

x-flink: &flink
  image: flink:2.1-java17
  restart: unless-stopped
  environment:
    FLINK_PROPERTIES: |
      jobmanager.rpc.address: jobmanager
      web.submit.enable: false
      jobmanager.memory.process.size: 2g
      jobmanager.memory.jvm-metaspace.size: 1g
      taskmanager.numberOfTaskSlots: 2
      taskmanager.memory.process.size: 2g
      taskmanager.memory.jvm-metaspace.size: 512m
      parallelism.default: 2
      execution.checkpointing.dir: file:///flink-data/checkpoints
      execution.checkpointing.savepoint-dir: file:///flink-data/savepoints
  volumes: ["flink:/flink-data"]

services:
  kafka:
    image: apache/kafka:4.2.1
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      # Healthy once the topic is there.
      test: >-
        /opt/kafka/bin/kafka-topics.sh --bootstrap-server localhost:9092
        --create --if-not-exists --topic readings --partitions 3
      interval: 30s
      timeout: 30s
      start_period: 2m

  postgres:
    image: postgres:15
    environment:
      POSTGRES_USER: probstream
      POSTGRES_PASSWORD: ${DB_PASSWORD:?choose a password for PostgreSQL}
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      test: pg_isready --host 127.0.0.1 --username probstream
      interval: 5s
      start_period: 1m

  # A new volume belongs to root, and Flink does not run as root.
  flink-volume:
    image: flink:2.1-java17
    entrypoint: ["chown", "flink:flink", "/flink-data"]
    volumes: ["flink:/flink-data"]

  jobmanager:
    <<: *flink
    command: ["jobmanager"]
    ports: ["127.0.0.1:8081:8081"]
    depends_on:
      flink-volume: {condition: service_completed_successfully}

  # The TaskManager and its workers find each other on loopback, so they share a network stack.
  # A container that restarts gets a new one, so it belongs to this one, which only sleeps.
  taskmanager-network:
    image: flink:2.1-java17
    entrypoint: ["sleep", "infinity"]
    user: flink
    init: true
    restart: unless-stopped

  taskmanager:
    <<: *flink
    command: ["taskmanager"]
    network_mode: service:taskmanager-network
    depends_on: [jobmanager]
    healthcheck:
      test: wget -qO- http://jobmanager:8081/overview | grep -q '"taskmanagers":[1-9]'
      interval: 5s
      start_period: 2m

  workers:
    <<: *probstream
    build: {context: .., dockerfile: deploy/Dockerfile}
    pull_policy: build
    restart: unless-stopped
    network_mode: service:taskmanager-network
    healthcheck:
      test: ["CMD", "bash", "-c", ": </dev/tcp/127.0.0.1/50000"]
      interval: 5s
      start_period: 1m

  generator:
    <<: *probstream
    command: ["probstream", "generate", "--realtime", "--output", "kafka://kafka:9092/readings"]
    depends_on:
      kafka: {condition: service_healthy}

  # Stopping this container stops the job with a savepoint.
  job:
    <<: *probstream
    command: ["probstream", "run", "--config=/etc/probstream/job.toml"]
    volumes: ["./job.toml:/etc/probstream/job.toml:ro"]
    stop_grace_period: 1m
    depends_on:
      kafka: {condition: service_healthy}
      postgres: {condition: service_healthy}
      taskmanager: {condition: service_healthy}
      workers: {condition: service_healthy}

  dashboard:
    <<: *probstream
    command:
      - probstream
      - dashboard
      - postgresql://probstream@postgres/probstream
      - --host=0.0.0.0
    ports: ["127.0.0.1:8050:8050"]
    depends_on:
      postgres: {condition: service_healthy}

  # After a change to watch.toml, restart this service alone.
  watch:
    <<: *probstream
    command: ["probstream", "watch", "--config=/etc/probstream/watch.toml"]
    volumes: ["./watch.toml:/etc/probstream/watch.toml:ro"]
    restart: unless-stopped
    healthcheck:
      test: python -c "import urllib.request as r; r.urlopen('http://127.0.0.1:9465/healthz')"
      interval: 30s
      start_period: 1m
    depends_on:
      postgres: {condition: service_healthy}

  grafana:
    image: grafana/grafana:11.6.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${DB_PASSWORD:?choose a password for PostgreSQL}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/probstream.json
      PROBSTREAM_DB_HOST: postgres:5432
      PROBSTREAM_DB_NAME: probstream
      PROBSTREAM_DB_USER: probstream
      PROBSTREAM_DB_PASSWORD: ${DB_PASSWORD:?choose a password for PostgreSQL}
      PROBSTREAM_DB_SSLMODE: disable
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
    ports: ["127.0.0.1:3000:3000"]
    depends_on:
      postgres: {condition: service_healthy}

volumes:
  flink:
  kafka:
  postgres:
