#!/usr/bin/env bash
# A standalone Flink cluster on loopback, with no Docker: a JobManager, TaskManagers and a pool of
# Python workers, beside the Kafka and PostgreSQL of services.sh.
#
#   flink.sh fetch       fill the cache ahead of time, and print Flink's folder
#   flink.sh up [alone]  start whatever is not running; `alone` leaves out Kafka and PostgreSQL
#   flink.sh down        stop what `up` started; savepoints and data are kept
#   flink.sh status
#   flink.sh cli ARG...  Flink's own command line, as in `cli list` and `cli stop JOB_ID`
#
# From the environment, besides what services.sh reads:
#   PROBSTREAM_FLINK_VERSION  2.1.3; 1.20.5 works too
#   PROBSTREAM_FLINK_PORT     8081, the web page and REST API
#   PROBSTREAM_FLINK_RPC_PORT 16123
#   PROBSTREAM_POOL_PORT      50000
#   PROBSTREAM_TASKMANAGERS   2
#   PROBSTREAM_SLOTS          4, on each TaskManager
#   PROBSTREAM_PYTHON         one that has probstream; the checkout's .venv
set -euo pipefail
# shellcheck source=deploy/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

VERSION=${PROBSTREAM_FLINK_VERSION:-2.1.3}
REST_PORT=${PROBSTREAM_FLINK_PORT:-8081}
RPC_PORT=${PROBSTREAM_FLINK_RPC_PORT:-16123}
POOL_PORT=${PROBSTREAM_POOL_PORT:-50000}
TASKMANAGERS=${PROBSTREAM_TASKMANAGERS:-2}
SLOTS=${PROBSTREAM_SLOTS:-4}

export FLINK_HOME=$CACHE/flink-$VERSION

# Flink's two Python packages hold, between them, a whole distribution.
fetch_flink() {
    local package
    for package in apache-flink apache-flink-libraries; do
        "$PYTHON" -m pip install --no-deps --no-compile --target "$1/$package" "$package==$VERSION" ||
            return
    done
    mv "$1"/apache-flink/pyflink/{bin,conf} "$1"/apache-flink-libraries/pyflink/{lib,plugins} "$1" &&
        mv "$1"/apache-flink-libraries/pyflink/bin/* "$1/bin" &&
        chmod +x "$1"/bin/* &&
        rm -r "$1"/apache-flink{,-libraries} "$1"/lib/flink-table-* "$1"/plugins/*/
}

configure() {
    local agent
    agent=$("$PYTHON" -m probstream.pipelines.flink.loopback)
    mkdir -p "$FLINK_CONF_DIR" "$STATE"/flink/{tmp,checkpoints,savepoints}
    chmod 700 "$STATE/flink"  # a job's files hold the addresses of its outputs
    cp "$FLINK_HOME"/conf/log4j*.properties "$FLINK_CONF_DIR"
    cat >"$FLINK_CONF_DIR/config.yaml" <<END
jobmanager.rpc.address: 127.0.0.1
jobmanager.rpc.port: $RPC_PORT
jobmanager.bind-host: 127.0.0.1
rest.address: 127.0.0.1
rest.bind-address: 127.0.0.1
rest.port: $REST_PORT
taskmanager.host: 127.0.0.1
taskmanager.bind-host: 127.0.0.1
# Otherwise any web page open in a browser could upload a jar and have it run.
web.submit.enable: false

jobmanager.memory.process.size: 1400m
jobmanager.memory.jvm-metaspace.size: 512m
taskmanager.memory.process.size: 2600m
taskmanager.memory.jvm-metaspace.size: 1g
taskmanager.memory.managed.fraction: 0.2
taskmanager.numberOfTaskSlots: $SLOTS
taskmanager.load-balance.mode: SLOTS
parallelism.default: 2
io.tmp.dirs: $STATE/flink/tmp
web.tmpdir: $STATE/flink/tmp
env.java.opts.taskmanager: "$agent"
env.java.opts.all: $QUICK_JVM $(grep -o -e '--add-[^ ]*' "$FLINK_HOME/conf/config.yaml" | xargs)

execution.checkpointing.dir: file://$STATE/flink/checkpoints
execution.checkpointing.savepoint-dir: file://$STATE/flink/savepoints
restart-strategy.type: exponential-delay
restart-strategy.exponential-delay.max-backoff: 10s
metrics.fetcher.update-interval: 1s

# A busy machine must not pass for a dead one. A killed process is still missed within seconds,
# because its port refuses the next heartbeat.
heartbeat.interval: 2s
heartbeat.timeout: 3min
pekko.ask.timeout: 2min
END
}

taskmanagers() { seq -f 'taskmanager-%g' "$TASKMANAGERS"; }

registered() {
    curl --silent --noproxy '*' "http://127.0.0.1:$REST_PORT/taskmanagers" |
        grep -q "\"id\":\"$1-$(<"$STATE/$1.id")\""
}

start_taskmanager() {
    echo "$RANDOM$RANDOM" >"$STATE/$1.id"  # a dead one stays listed for a while, under its old id
    launch "$1" "$FLINK_HOME/bin/taskmanager.sh" start-foreground \
        -D "taskmanager.resource-id=$1-$(<"$STATE/$1.id")"
}

fetch() {
    need java default-jre-headless
    command -v "$PYTHON" >/dev/null || fail "$PYTHON is not there; run make flink-up, or set PROBSTREAM_PYTHON"
    cached "flink-$VERSION" fetch_flink &
    "$PYTHON" -m probstream.pipelines.flink.jar "${VERSION%.*}" >/dev/null
    wait $!
    echo "$FLINK_HOME"
}

start_services() {
    local name
    for name in kafka postgres; do
        # A service that was already up belongs to someone else, and `down` leaves it alone.
        "$DEPLOY/services.sh" status $name >/dev/null || touch "$STATE/$name.for-flink"
    done
    "$DEPLOY/services.sh" up
}

up() {
    need curl curl
    fetch >/dev/null
    [[ ${1:-} == alone ]] || start_services

    local name
    if ! running jobmanager; then
        claim jobmanager "$REST_PORT"
        claim jobmanager "$RPC_PORT"
        configure
        launch jobmanager "$FLINK_HOME/bin/jobmanager.sh" start-foreground
    fi
    if ! running pool; then
        claim pool "$POOL_PORT"
        launch pool "$PYTHON" -m probstream.pipelines.flink.pool --port "$POOL_PORT"
    fi
    await jobmanager listening "$REST_PORT"
    for name in $(taskmanagers); do running "$name" || start_taskmanager "$name"; done
    for name in $(taskmanagers); do await "$name" registered "$name"; done
    await pool listening "$POOL_PORT"
    status
}

down() {
    local file name
    for file in "$STATE"/taskmanager-*.pid; do halt "$(basename "$file" .pid)" & done
    halt jobmanager &
    halt pool &
    wait
    rm -rf "$STATE/flink/tmp"
    for name in kafka postgres; do
        if [[ -e $STATE/$name.for-flink ]]; then
            "$DEPLOY/services.sh" down $name
            rm "$STATE/$name.for-flink"
        fi
    done
}

status() {
    local name code=0
    report jobmanager "http://127.0.0.1:$REST_PORT" || code=1
    for name in $(taskmanagers); do report "$name" || code=1; done
    report pool "127.0.0.1:$POOL_PORT" || code=1
    return $code
}

cli() {
    running jobmanager || fail "the cluster is down; start it with $0 up"
    "$FLINK_HOME/bin/flink" "$@"
}

if [[ ! ${1:-} =~ ^(fetch|up|down|status|cli)$ ]]; then
    say "usage: $0 fetch|up [alone]|down|status|cli ARG..."
    exit 2
fi
make_state
export FLINK_CONF_DIR=$STATE/flink/conf FLINK_LOG_DIR=$STATE/flink/log FLINK_PID_DIR=$STATE/flink/tmp
"$@"
