"""A SQLite store that another user reads."""

import multiprocessing
import os
import sqlite3
import tempfile
from contextlib import closing, contextmanager
from pathlib import Path

import pytest

from probstream.pipelines.errors import ProbstreamError
from probstream.pipelines.store import query
from probstream.pipelines.store.backends import sqlite, sqlite_readonly
from probstream.pipelines.store.database import Database
from probstream.pipelines.store.preflight import check_store
from support.results import MINUTES, result, sql, write
from support.sinks import open_output

OWNER, GUEST, GROUP = 61001, 61002, 61003
ROWS = 2000
"""Of 4 KB: enough that SQLite would fold the log into the file at the commit."""

as_root = pytest.mark.skipif(os.getuid() != 0, reason="only root can become two users")


@pytest.fixture
def store():
    # Not under tmp_path, which only its owner may enter.
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder, "shared.db"), [result()])
        sql(path, "CREATE TABLE filler (round, padding)")
        fill(path, 1)
        query(str(path))  # It imports all that other users will need, and may be unable to read.
        if os.getuid() == 0:
            os.chown(path, OWNER, GROUP)
            os.chown(folder, OWNER, GROUP)
        yield path


def fill(store, round):
    sql(store, "DELETE FROM filler")
    numbers = f"WITH n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {ROWS})"
    sql(store, f"INSERT INTO filler {numbers} SELECT {round}, zeroblob(4000) FROM n")


def names(store):
    return sorted(path.name for path in store.parent.iterdir())


@contextmanager
def user(uid, steps):
    """Yields a function that has that user run the generator to its next `yield`."""

    def serve():
        os.setgroups([GROUP])
        os.setgid(uid)
        os.setuid(uid)
        while theirs.recv():
            try:
                theirs.send(next(steps, None))
            except ProbstreamError as error:
                theirs.send(str(error))

    def step():
        ours.send(True)
        return ours.recv()

    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("fork").Process(target=serve)
    process.start()
    theirs.close()
    try:
        yield step
    finally:
        process.kill()
        process.join()


def reader(store):
    with closing(Database(str(store))) as database:
        while True:
            with database.reading() as connection:
                yield connection.exec_driver_sql("SELECT round FROM filler LIMIT 1").scalar()
                total = connection.exec_driver_sql("SELECT sum(round) FROM filler").scalar()
            yield total


def job(store):
    check_store(str(store), MINUTES)
    fill(store, 2)
    yield "written"


@as_root
@pytest.mark.parametrize(
    ("folder", "file"),
    [(0o777, 0o644), (0o755, 0o644), (0o755, 0o666), (0o775, 0o664)],
    ids=["open folder", "closed folder", "open file in it", "one group"],
)
def test_the_owner_writes_while_another_reads(store, folder, file):
    store.parent.chmod(folder)
    store.chmod(file)
    with user(GUEST, reader(store)) as read:
        assert (read(), read()) == (1, ROWS)
        assert names(store) == [store.name]
        assert read() == 1
        with user(OWNER, job(store)) as run:
            assert run() == "written"
        assert read() == ROWS
        assert (read(), read()) == (2, 2 * ROWS)
    query(str(store))
    assert names(store) == [store.name]


@as_root
def test_a_guest_follows_a_live_job(store):
    store.parent.chmod(0o755)
    with user(GUEST, reader(store)) as read, open_output(str(store), MINUTES, live=True):
        assert read() == 1
        assert not sqlite_readonly.has_immutable_readers(store)
        fill(store, 2)
        assert (read(), read(), read()) == (ROWS, 2, 2 * ROWS)


@as_root
def test_files_left_by_another_program_are_named_before_the_work(store):
    def tool():
        with closing(sqlite3.connect(store)) as connection:
            connection.execute("SELECT count(*) FROM filler")
        yield

    store.parent.chmod(0o777)
    with user(GUEST, tool()) as look:
        look()
    with user(OWNER, job(store)) as run:
        assert "has left shared.db-wal and shared.db-shm" in run()


def test_a_change_by_another_program_is_noticed(store, monkeypatch):
    monkeypatch.setattr(sqlite, "is_read_only", lambda _: True)
    steps = reader(store)
    assert next(steps) == 1
    assert names(store) == [store.name]
    with closing(sqlite3.connect(store)) as other:
        other.executescript("DELETE FROM filler; VACUUM; PRAGMA wal_checkpoint")
    with pytest.raises(ProbstreamError, match="was changed while it was being read"):
        next(steps)


def test_a_log_without_its_index_is_not_passed_over(store, monkeypatch):
    monkeypatch.setattr(sqlite, "is_read_only", lambda _: True)
    Path(f"{store}-wal").write_bytes(b"commits")
    with pytest.raises(ProbstreamError, match="has a -wal file but no -shm file"):
        query(str(store))
