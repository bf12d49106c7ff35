# shellcheck shell=bash disable=SC2034
# Shared by services.sh and flink.sh: folders, downloads, and processes known by their ids.

DEPLOY=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
CACHE=${PROBSTREAM_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/probstream}
# Not under the cache: PostgreSQL refuses to run as root, and nobody else may enter root's home.
STATE=${PROBSTREAM_STATE:-${TMPDIR:-/tmp}/probstream-$(id -u)}
PYTHON=${PROBSTREAM_PYTHON:-$DEPLOY/../.venv/bin/python}
PATIENCE=${PROBSTREAM_PATIENCE:-180}  # seconds that a server may take to start

# Start quickly and stay small: these servers are for development and tests.
QUICK_JVM="-XX:+UseSerialGC -XX:TieredStopAtLevel=1 -Xshare:auto -Djava.net.preferIPv4Stack=true"

say() { echo "$*" >&2; }
fail() { say "error: $*"; exit 1; }

# need COMMAND PACKAGE
need() { command -v "$1" >/dev/null || fail "$1 is not installed (on Debian: apt-get install $2)"; }

make_state() {
    mkdir -p "$STATE"
    # In a shared /tmp someone else could have made it, and would then choose what we run and kill.
    [[ -O $STATE && ! -L $STATE ]] || fail "$STATE is not yours; set PROBSTREAM_STATE to another folder"
    chmod 711 "$STATE"
    STATE=$(cd "$STATE" && pwd)
}

# cached NAME COMMAND...: unless $CACHE/NAME exists, have COMMAND fill a folder that then becomes it.
cached() {
    local target=$CACHE/$1 partial
    shift
    [[ -d $target ]] && return
    mkdir -p "$CACHE"
    partial=$(mktemp -d "$target.XXXXXX")
    say "fetching $(basename "$target") into $CACHE"
    if ! "$@" "$partial" >"$partial.log" 2>&1; then
        tail -n 20 "$partial.log" >&2
        rm -rf "$partial" "$partial.log"
        fail "could not fetch $(basename "$target")"
    fi
    [[ -d $target ]] || mv "$partial" "$target"  # another run may have been quicker
    rm -rf "$partial" "$partial.log"
}

listening() { (exec 3<>"/dev/tcp/127.0.0.1/$1") 2>/dev/null; }

# claim NAME PORT: fail if the port is taken, so that a stranger's server is never taken for ours.
claim() { ! listening "$2" || fail "port $2, wanted for $1, is in use by something else"; }

# Ids are reused, so a process is known by its id together with the time it started.
started_at() { ps -o stat= -o lstart= -p "$1" 2>/dev/null | awk '$1 !~ /^Z/ { $1 = ""; print }'; }

# launch NAME COMMAND...: run it in the background, as a process group of its own.
launch() {
    local name=$1
    shift
    set -m
    nohup "$@" </dev/null >>"$STATE/$name.log" 2>&1 &
    set +m
    printf '%s\n%s\n' $! "$(TZ=UTC LC_ALL=C started_at $!)" >"$STATE/$name.pid"
    disown
}

pid_of() { head -n 1 "$STATE/$1.pid"; }

running() {
    [[ -s $STATE/$1.pid ]] || return 1
    local now
    now=$(TZ=UTC LC_ALL=C started_at "$(pid_of "$1")")
    [[ -n $now && $now == "$(sed -n 2p "$STATE/$1.pid")" ]]
}

# await NAME COMMAND...: wait until COMMAND succeeds, for as long as NAME lives.
await() {
    local name=$1 deadline=$((SECONDS + PATIENCE))
    shift
    until "$@" >/dev/null 2>&1; do
        if ! running "$name" || ((SECONDS > deadline)); then
            tail -n 20 "$STATE/$name.log" >&2
            fail "$name did not start; its log is $STATE/$name.log"
        fi
        sleep 0.3
    done
}

# halt NAME [SIGNAL]: ask the process to stop, then kill whatever is left of its group.
halt() {
    if running "$1"; then
        local pid deadline=$((SECONDS + 20))
        pid=$(pid_of "$1")
        kill "-${2:-TERM}" "$pid"
        while running "$1" && ((SECONDS < deadline)); do sleep 0.1; done
        kill -KILL -- "-$pid" 2>/dev/null || true
        while running "$1"; do sleep 0.1; done
    fi
    rm -f "$STATE/$1.pid"
}

# report NAME ADDRESS: one line of `status`, which fails if NAME is down.
report() {
    if running "$1"; then echo "$1: up${2:+ at $2}"; else echo "$1: down"; return 1; fi
}
