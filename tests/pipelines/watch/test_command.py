"""`probstream watch` as a command: its messages, its file, and its process, killed at random."""

import random
import re
import sqlite3
import subprocess
import sys
import time
import urllib.request
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from probstream.pipelines.store import query
from probstream.pipelines.store.database import Database
from probstream.pipelines.watch.options import WatchOptions
from probstream.pipelines.watch.receivers import Webhook
from probstream.pipelines.watch.watcher import Watcher
from support.cli import call
from support.dashboards import Shelf, at
from support.results import sql
from support.services import free_ports
from support.watching import brief, people, plain_events, receiver, wait_for, watch

CROWD = "--rule=count(person)>=2"


@pytest.fixture(scope="module")
def crowded(tmp_path_factory):
    return Shelf(tmp_path_factory.mktemp("watch") / "s.db").put("a", 0, people(3)).target


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ([], "give --rule or --silent-after"),
        (["--rule=count(person)"], "is not a rule"),
        (["--rule=avg>nan"], "is not a rule"),
        (["--rule=chance(person)>0.5"], "is not a chance"),
        (["--rule=chance(count(car)>1)>0.5"], "did not track count(car)"),
        (["--rule=quantile(90)>1"], "level is from 0 to 1"),
        (["--rule=medain>1"], "no field medain; did you mean median?"),
        (["--rule=brier>1"], "no field brier; it has items, count,"),
        (["--rule=avg(person)>1"], "no field of a value avg; it has count,"),
        (["--rule=drift>0.1"], "that takes --against"),
        ([CROWD, "--over=90s"], "use a multiple of 1m"),
        (["--silent-after=0"], "takes a duration from 1ms"),
        ([CROWD, "--for=soon"], "--for 'soon' is not a duration"),
        ([CROWD, "--notify=json://127.0.0.1", "json://127.0.0.1/hush"], "put --notify before each"),
        (["--rules=avg>1"], "did you mean --rule?"),
        ([CROWD, "--notify=hush"], "--notify is not a URL"),
        ([CROWD, "--notify=http://me:hush/hush@127.0.0.1/"], "is not a valid address"),
        ([CROWD, "--notify=nosuch://hush"], "Apprise cannot use --notify (nosuch://)"),
    ],
)
def test_a_wrong_call_names_the_cause(crowded, flags, said):
    done = call("watch", crowded, "--once", *flags)
    assert (done.code, said in done.stderr, "hush" in done.stderr) == (2, True, False), done.stderr


def test_a_value_or_key_that_the_store_lacks_is_named(crowded):
    done = call("watch", crowded, "--once", "--rule=count(Person)>1", "--key=a", "--key=b", CROWD)
    assert re.findall("warning: (.*)", done.stderr) == [
        "the store has no key 'b' so far",
        "--rule 'count(Person)>1': the store's newest windows have no value 'Person'; "
        "did you mean 'person'?",
    ]


def test_the_options_can_be_in_a_file(crowded, tmp_path, monkeypatch):
    monkeypatch.setenv("STORE", crowded)
    path = tmp_path / "watch.toml"
    path.write_text(
        'store = "${STORE}"\nrule = ["items>1"]\nfrom = 2026-01-05T10:00:00Z\nfor = "5m"'
    )
    assert call("watch", "--config", path, "--once").rows == []
    assert brief(call("watch", "--config", path, "--once", "--for=1m").rows) == [
        (at(1), "a", "firing")
    ]
    path.write_text('rules = ["items>1"]')
    assert "did you mean rule?" in call("watch", crowded, "--config", path).stderr


def test_a_store_of_the_last_release_keeps_its_format(tmp_path):
    sample = Path(__file__).parents[1] / "store/stored/format-2.sql"
    with closing(sqlite3.connect(store := tmp_path / "old.db")) as connection:
        connection.executescript(sample.read_text())
    events = call(
        "watch", store, "--once", "--from=1969-01-01", "--rule=items>0", "--silent-after=1d"
    ).rows
    assert {event["key"] for event in events} == set(query(store)["key"].to_pylist())
    assert sql(str(store), "SELECT format FROM probstream_store") == [(2,)]


def test_the_ids_in_stores_stay_as_they_are(crowded):
    """With other ids, an upgraded watcher would repeat open episodes and forget waiting events."""
    scope = {"over": "10m", "for_": "2m", "by": "site", "where": "camera=a", "key": "k"}
    options = WatchOptions(store=crowded, rule="count(x) > 2", silent_after="5m", **scope)
    with closing(Database(crowded)) as database:
        assert [rule.id for rule in Watcher(database, options).watched] == [
            "8950c94ec27f43a6970e",
            "afae4c86cbc2331010e8",
            "007afa15b2875e8455f8",
        ]
    assert Webhook("http://127.0.0.1/hook", "").id == "dcf3e46a8679384148aeeaca9bddcf00"


@pytest.mark.slow
def test_the_service_follows_a_store_without_beam_and_serves_metrics(postgres_store):
    (port,) = free_ports(1)
    script = (
        "import sys; from probstream.pipelines.cli import main; "
        "sys.exit(main(sys.argv[1:]) or 'apache_beam' in sys.modules)"
    )
    command = [sys.executable, "-c", script, "watch", postgres_store, CROWD, f"--metrics={port}"]
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def get(path):
        with direct.open(f"http://127.0.0.1:{port}/{path}") as answer:
            return answer.read().decode()

    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            assert any("waiting for a job" in line for line in process.stderr)
            Shelf(postgres_store).put("a", 0, people(3))
            assert '"firing"' in process.stdout.readline()
            wait_for(lambda: 'open_episodes{rule="count(person)>=2"} 1.0' in get("metrics"))
            assert get("healthz") == "ok\n"
        finally:
            process.terminate()
        assert process.wait() == 0


@pytest.mark.slow
def test_every_episode_arrives_though_watchers_and_the_receiver_die(store):
    rng, shelf, (port,) = random.Random(0), Shelf(store).put("a", -1, people(0)), free_ports(1)
    flags = CROWD, f"--notify=http://127.0.0.1:{port}/"
    hurried = (
        "import sys; from probstream.pipelines.cli import main; "
        "from probstream.pipelines.watch import delivery, service; "
        "service.POLL = service.SETTLE = delivery.FIRST_RETRY = 0.02; delivery.LEASE = 0.5; "
        "main(sys.argv[1:])"
    )
    command = [sys.executable, "-c", hurried, "watch", store, f"--from={at(0)}", *flags]
    counts, inboxes, minute = {key: {} for key in "abc"}, [], 0
    for _ in range(3):
        with ExitStack() as watchers:
            pair = []
            for _ in range(2):
                process = subprocess.Popen(
                    command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
                )
                pair.append(watchers.enter_context(process))
                watchers.callback(process.kill)
            assert all(any(b"watching" in line for line in process.stderr) for process in pair)
            for turn in range(6):
                if turn == 3:
                    rng.choice(pair).kill()
                with receiver(*rng.choices([200, 200, 500, "hang"], k=2), port=port) as inbox:
                    inboxes.append(inbox)
                    for series in counts.values():
                        series[minute + 1] = rng.choice([0, 3])
                    shelf.write(
                        [shelf.result(k, minute, people(counts[k][minute + 1])) for k in counts]
                    )
                    minute += 1
                    time.sleep(rng.uniform(0, 0.5))
    assert any(inbox.accepted for inbox in inboxes) and any(inbox.refused for inbox in inboxes)
    with receiver(port=port) as inbox:
        watch(store, *flags)

    arrived = {}
    for event in (event for one in [*inboxes, inbox] for event in one.events):
        assert arrived.setdefault(event["id"], event) == event
    expected = plain_events(counts, lambda count: count >= 2)
    for key in counts:
        in_order = [(at(end), key, state) for end, whose, state, _ in expected if whose == key]
        assert brief(event for event in arrived.values() if event["key"] == key) == in_order
