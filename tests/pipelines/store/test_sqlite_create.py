"""A new SQLite store appears whole, and never in place of another."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from probstream.pipelines.store.writing import rollups
from support.results import result, sql, stored, write


@pytest.fixture
def meanwhile(monkeypatch):
    """A list of things to do, one in the middle of each transaction that stores windows."""
    steps = []
    monkeypatch.setattr(rollups, "invalidate", lambda *_: steps and steps.pop()())
    return steps


def names(store):
    return sorted(path.name for path in Path(store).parent.iterdir())


def test_it_appears_at_the_commit_and_has_a_log_from_then_on(sqlite_store, meanwhile):
    seen = []
    meanwhile.append(lambda: seen.extend(names(sqlite_store)))
    write(sqlite_store, [result()])
    assert [name.startswith(".probstream-") for name in seen] == [True]
    assert names(sqlite_store) == [Path(sqlite_store).name]
    with closing(sqlite3.connect(sqlite_store)) as connection:
        assert connection.execute("PRAGMA journal_mode").fetchone() == ("wal",)
    assert stored(sqlite_store) == [("k", 0, 60, 1, "on_time")]


def test_a_failed_transaction_leaves_nothing(sqlite_store, meanwhile):
    meanwhile.append(lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        write(sqlite_store, [result()])
    assert names(sqlite_store) == []


def test_a_store_that_another_job_makes_meanwhile_is_added_to(sqlite_store, meanwhile, monkeypatch):
    monkeypatch.setenv("PROBSTREAM_RETRY_SECONDS", "0")
    meanwhile.append(lambda: write(sqlite_store, [result("quick")]))
    write(sqlite_store, [result("slow")])
    assert [row[0] for row in stored(sqlite_store)] == ["quick", "slow"]
    assert names(sqlite_store) == [Path(sqlite_store).name]


def test_a_file_system_without_links_will_do(sqlite_store, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(Path, "hardlink_to", refuse)
    write(sqlite_store, [result()])
    assert len(stored(sqlite_store)) == 1
    assert names(sqlite_store) == [Path(sqlite_store).name]


def test_the_log_of_a_deleted_store_is_not_applied(sqlite_store, tmp_path_factory):
    write(old := tmp_path_factory.mktemp("old") / "old.db", [result("old")])
    with closing(sqlite3.connect(old)) as connection:
        connection.executescript("UPDATE probstream_windows SET items = 9")
        shutil.copy(f"{old}-wal", f"{sqlite_store}-wal")
    write(sqlite_store, [result("new")])
    assert stored(sqlite_store) == [("new", 0, 60, 1, "on_time")]
    assert sql(sqlite_store, "PRAGMA integrity_check") == [("ok",)]


def test_a_link_to_a_store_that_is_yet_to_be_stays_a_link(tmp_path):
    (link := tmp_path / "link.db").symlink_to("real.db")
    write(link, [result()])
    assert (link.is_symlink(), len(stored(tmp_path / "real.db"))) == (True, 1)
