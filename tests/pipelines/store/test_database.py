"""Databases that are locked, down, missing or being read."""

import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import psycopg
import pytest

from probstream.pipelines.errors import ProbstreamError, UsageError
from probstream.pipelines.store import database, query
from probstream.pipelines.store.querying import merging
from probstream.pipelines.store.querying.snapshot import StoreReader
from probstream.pipelines.store.selection import Selection
from support.cli import call
from support.results import MINUTES, merged_rows, result, snapshot, stored, write
from support.services import free_ports, wait_for
from support.sinks import check_outputs, open_output


@pytest.fixture
def warnings(monkeypatch):
    said = []
    monkeypatch.setattr(database, "say", said.append)
    monkeypatch.setattr(database, "_LOCK_SECONDS", 0.05)
    return said


def lock(store):
    """A connection that holds the table until it is closed."""
    if "://" not in store:
        return closing(sqlite3.connect(store).execute("BEGIN IMMEDIATE").connection)
    connection = psycopg.connect(store)
    connection.execute("LOCK probstream_windows IN EXCLUSIVE MODE")
    return closing(connection)


@pytest.mark.parametrize("live", [False, True])
def test_a_lock_is_waited_for(store, warnings, live):
    write(store, [result()])
    with ThreadPoolExecutor(1) as pool:
        with lock(store):
            writer = pool.submit(write, store, [result(start=60)], live=live)
            wait_for(lambda: warnings, "the writer to meet the lock")
            assert query(store)["items"].to_pylist() == [1]
        writer.result()
    assert len(stored(store)) == 2
    assert len(warnings) == 1


def test_a_lock_that_stays_fails_the_job(store, warnings, monkeypatch):
    write(store, [result()])
    monkeypatch.setenv("PROBSTREAM_RETRY_SECONDS", "0.2")
    with lock(store), pytest.raises(ProbstreamError, match=r"cannot write to .* lock"):
        write(store, [result(start=60)], live=True)


def test_a_reader_keeps_its_snapshot_and_blocks_nobody(store, monkeypatch):
    write(store, [result(start=60 * minute) for minute in range(100)])
    monkeypatch.setenv("PROBSTREAM_RETRY_SECONDS", "0")
    monkeypatch.setattr(merging, "_FETCH_ROWS", 2)
    with snapshot(store) as view:
        rows = view.merge(Selection(every=60_000_000))
        assert len(next(rows)) == 1
        write(store, [result(start=60 * 99, items=5)], live=True)
        assert [row[1] for row in merged_rows(rows)] == [1] * 99
    assert query(store)["items"].to_pylist() == [104]


def test_a_restart_of_postgres_is_survived(private_postgres, warnings):
    url = private_postgres.url
    with (
        open_output(url, MINUTES, live=True) as output,
        closing(StoreReader(url)) as reader,
        ThreadPoolExecutor(1) as pool,
    ):
        output.write([result()])
        private_postgres.stop()
        with pytest.raises(ProbstreamError, match="cannot read"), reader.snapshot():
            pass
        writer = pool.submit(output.write, [result(start=60)])
        wait_for(lambda: warnings, "the writer to find the server down")
        private_postgres.start()
        writer.result()
        with reader.snapshot() as view:
            assert view.span() == (0, 120_000_000)


def test_a_server_that_stays_down_is_named_without_its_password(monkeypatch, capsys):
    monkeypatch.setenv("PROBSTREAM_RETRY_SECONDS", "0.1")
    url = f"postgresql://me:hunter2@127.0.0.1:{free_ports(1)[0]}/db"
    for use in (query, lambda url: check_outputs([url], MINUTES, []), lambda url: write(url, [])):
        with pytest.raises(ProbstreamError, match=r"me:\*\*\*@.*refused") as failure:
            use(url)
        assert "hunter2" not in f"{failure.value} {capsys.readouterr()}"


@pytest.mark.parametrize("url", ["postgresql://me:hun@ter2@127.0.0.1/db", "postgres://h:ter2/db"])
def test_a_malformed_address_is_a_wrong_call(url):
    with pytest.raises(UsageError, match="not a PostgreSQL address"):
        query(url)


def test_a_refusal_is_not_retried(postgres_port, warnings):
    with pytest.raises(ProbstreamError, match="does not exist"):
        write(f"postgresql://postgres@127.0.0.1:{postgres_port}/no_such_database", [result()])
    assert not warnings


def test_a_user_who_may_only_read_can_query_and_is_refused_a_job(postgres):
    url = postgres + "?options=-crole%3Dpg_read_all_data"
    with pytest.raises(ProbstreamError, match="may not create tables"):
        check_outputs([url], MINUTES, [])
    write(postgres, [result()])
    with pytest.raises(ProbstreamError, match="may not write"):
        check_outputs([url], MINUTES, [])
    assert query(url)["items"].to_pylist() == [1]


def test_reading_creates_and_changes_nothing(sqlite_store):
    folder = Path(sqlite_store).parent
    outcome = call("query", sqlite_store)
    assert outcome.code == 2
    assert "there is no store" in outcome.stderr
    assert list(folder.iterdir()) == []
    write(sqlite_store, [result()])
    before = Path(sqlite_store).read_bytes()
    query(sqlite_store)
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == {
        Path(sqlite_store).name: before
    }


def test_a_store_that_is_deleted_under_a_job_is_made_anew(sqlite_store):
    with open_output(sqlite_store, MINUTES, live=True) as output:
        output.write([result()])
        with snapshot(sqlite_store) as before:
            pass
        Path(sqlite_store).unlink()
        output.write([result(start=60)])
    with snapshot(sqlite_store) as after:
        assert after.span() == (60_000_000, 120_000_000)
        assert after.identity != before.identity
