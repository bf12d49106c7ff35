"""Delivery to receivers that answer, refuse, hang and are down."""

import base64
import threading
from contextlib import closing
from pathlib import Path

import pytest

from probstream.pipelines.store import episodes
from probstream.pipelines.store.database import Database
from probstream.pipelines.watch import delivery, receivers
from probstream.pipelines.watch.options import WatchOptions
from probstream.pipelines.watch.watcher import Watcher
from support.cli import call
from support.dashboards import Shelf, at
from support.services import free_ports
from support.watching import people, receiver, wait_for, watch

CROWD = "--rule=count(person)>=2"


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(delivery, "FIRST_RETRY", 0.01)


def crowd(store, keys=("a",)):
    shelf = Shelf(store)
    shelf.write([shelf.result(key, m, people(n)) for key in keys for m, n in enumerate([3, 0])])
    return store


def test_a_refused_message_is_sent_again_with_the_same_ids(store):
    with receiver(500, 302, 404) as inbox:
        printed = watch(crowd(store), CROWD, "--notify", inbox.url)
        assert watch(store, CROWD, "--notify", inbox.url) == []
    assert (inbox.events, inbox.refused) == (printed, inbox.accepted * 3)
    assert inbox.accepted[0]["text"].splitlines() == [
        f"FIRING `count(person)>=2` for `a`: 3 at {at(1)}",
        f"RESOLVED `count(person)>=2` for `a`: 0 at {at(2)}",
    ]


def test_events_wait_for_a_receiver_that_is_down_and_its_secrets_stay_out(
    sqlite_store, monkeypatch
):
    (port,) = free_ports(1)
    urls = f"http://me:hush%2F1@127.0.0.1:{port}/hush2?t=hush3", f"json://127.0.0.1:{port}/hush4"
    flags = [CROWD, *(f"--notify={url}" for url in urls)]
    with monkeypatch.context() as impatient:
        impatient.setenv("PROBSTREAM_RETRY_SECONDS", "0")
        failed = call("watch", crowd(sqlite_store), "--once", "--from=2026-01-01", *flags)
    assert (failed.code, len(failed.stdout.splitlines())) == (1, 2)
    assert (
        "2 events for --notify 1 (http://127.0.0.1), 2 events for --notify 2 (json://)"
        in failed.stderr
    )
    files = b"".join(path.read_bytes() for path in Path(sqlite_store).parent.iterdir())
    assert "hush" not in failed.stderr + files.decode("latin-1")

    with receiver(port=port) as inbox:
        assert watch(sqlite_store, *flags) == []
    hook, apprise = sorted(inbox.accepted, key=lambda message: "events" not in message)
    assert (len(hook["events"]), apprise["message"].splitlines()) == (2, hook["text"].splitlines())
    login = dict(inbox.requests)["/hush2?t=hush3"]["Authorization"]
    assert base64.b64decode(login.removeprefix("Basic ")) == b"me:hush/1"


def test_a_receiver_that_hangs_holds_up_no_other_and_loses_nothing(sqlite_store, monkeypatch):
    monkeypatch.setattr(receivers, "TIMEOUT", 1.5)
    with receiver("hang") as slow, receiver() as other:
        flags = crowd(sqlite_store), CROWD, "--notify", slow.url, "--notify", other.url
        (watching := threading.Thread(target=watch, args=flags)).start()
        wait_for(lambda: other.events)
        assert not slow.events
        watching.join()
    assert slow.events == other.events


def test_a_burst_is_a_few_messages(sqlite_store, monkeypatch):
    monkeypatch.setattr(delivery, "_MAX_BYTES", 60_000)
    with receiver() as inbox:
        printed = watch(
            crowd(sqlite_store, [f"k{n}" * 40 for n in range(100)]), CROWD, "--notify", inbox.url
        )
    assert (len(printed), inbox.events, len(inbox.accepted)) == (200, printed, 2)
    assert all(len(message["text"]) < 2000 for message in inbox.accepted)
    assert " events: 100 firing and " in inbox.accepted[0]["text"]


def test_keys_stay_text(store):
    keys = ["<!channel> <@U1>", "@everyone", "`[x](http://a)", "a\nRESOLVED\x00\x1b[2J", "", None]
    with receiver() as inbox:
        shelf = Shelf(store)
        shelf.write([shelf.result(key, 0, people(3)) for key in keys])
        watch(store, CROWD, "--notify", inbox.url)
        watch(shelf.put("other", 1).target, CROWD, "--notify", inbox.url)
    assert len(inbox.accepted) == 2
    for message in inbox.accepted:
        assert {event["key"] for event in message["events"]} == set(keys)
        assert len(message["text"].splitlines()) == len(keys)
        assert not set("<@[\x1b\x00") & set(message["text"])
        assert "://" not in message["text"]


def test_of_two_watchers_one_makes_the_events_and_one_sends_them(store, monkeypatch):
    options = WatchOptions(store=crowd(store), rule="count(person)>=2", from_=at(0))
    with closing(Database(store)) as database:
        first, second = (Watcher(database, options) for _ in range(2))
        assert first.register() and second.register()
        clock, write = first.event_time(), database.write

        def overtaken(work):
            monkeypatch.undo()
            assert len(second.judge(clock, ["to"])) == 2
            return write(work)

        monkeypatch.setattr(database, "write", overtaken)
        assert first.judge(clock, ["to"]) == []
        assert database.read(lambda c: episodes.count_undelivered(c, "to"), 0) == 2

        def lease(holder, seconds):
            return database.write(lambda c: episodes.lease(c, "to", holder, seconds))

        assert [lease("a", 60), lease("b", 60), lease("a", 0), lease("b", 60)] == [
            True,
            False,
            True,
            True,
        ]
