"""Poolers, failovers, several hosts and missing rights."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace

import psycopg
import pytest

from probstream.pipelines.errors import ProbstreamError, UsageError
from probstream.pipelines.results.record_counts import Reject
from probstream.pipelines.store import database, query
from probstream.pipelines.store.database import Database
from probstream.windowing.alerts import Alerts
from support.results import MINUTES, result, settings, sql, stored, write
from support.services import free_ports, fresh_name, wait_for
from support.sinks import check_outputs, open_output, open_outputs, open_rejects


@pytest.fixture
def warnings(monkeypatch):
    monkeypatch.setattr(database, "say", (said := []).append)
    return said


def execute(url, *statements):
    with psycopg.connect(url, autocommit=True) as connection:
        for statement in statements:
            connection.execute(statement)


@pytest.mark.parametrize("parameters", ["", "?prepare_threshold=None"])
def test_two_live_jobs_share_a_session_behind_pgbouncer(pgbouncer, parameters, warnings):
    url = pgbouncer + parameters
    check_outputs([url], MINUTES, [])
    with open_output(url, MINUTES, live=True) as one, open_output(url, MINUTES, live=True) as two:
        for minute in range(8):
            one.write([result("one", 60 * minute), result("three", 60 * minute)])
            two.write([result("two", 60 * minute), result("four", 60 * minute)])
    assert query(url)["items"].to_pylist() == [8] * 4
    assert not warnings


def test_what_pgbouncer_refuses_is_not_retried(pgbouncer, warnings):
    for suffix, cause in [("x", "no such database"), ("?options=-cjit%3Don", "startup parameter")]:
        with pytest.raises(ProbstreamError, match=cause):
            write(pgbouncer + suffix, [result()])
    assert not warnings


def test_statements_are_prepared_if_asked_for(postgres_store):
    def prepared(connection):
        return connection.exec_driver_sql("SELECT count(*) FROM pg_prepared_statements").scalar()

    with closing(Database(f"{postgres_store}&prepare_threshold=0")) as asked:
        assert [asked.write(prepared) for _ in range(3)][-1] > 0


@pytest.mark.parametrize(
    ("rest", "message"),
    [
        ("127.0.0.1:1/db?prepare_threshold=often", "takes a whole number or None"),
        ("127.0.0.1:1/db?pgbouncer=true", "no connection parameter 'pgbouncer'"),
        ("127.0.0.1:1/db?autocommit=true", "no connection parameter 'autocommit'"),
        ("127.0.0.1:1,127.0.0.1:x/db", "not a PostgreSQL address"),
        ("127.0.0.1:1,/db", "not a PostgreSQL address"),
        ("me:a@b,c@127.0.0.1:1/db", "not a PostgreSQL address"),
    ],
)
def test_a_wrong_address(rest, message):
    with pytest.raises(UsageError, match=message):
        Database(f"postgresql://{rest}")


def test_a_host_that_is_down_is_passed_over(postgres_store):
    down = f"postgres:a,b@127.0.0.1:{free_ports(1)[0]},[::1]:{free_ports(1)[0]},"
    write(postgres_store.replace("postgres@", down), [result()])
    assert len(stored(postgres_store)) == 1


def test_a_server_that_is_read_only_for_a_while_is_waited_for(postgres, warnings):
    server, _, name = postgres.rpartition("/")
    switch = f"ALTER DATABASE {name} SET default_transaction_read_only = "
    cut = f"SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity WHERE datname = '{name}'"
    with open_output(postgres, MINUTES, live=True) as output, ThreadPoolExecutor(1) as pool:
        execute(f"{server}/postgres", f"{switch} on", cut)
        with pytest.raises(ProbstreamError, match="default_transaction_read_only is on"):
            check_outputs([postgres], MINUTES, [])
        writer = pool.submit(output.write, [result()])
        wait_for(lambda: warnings, "the writer to be refused")
        execute(f"{server}/postgres", f"{switch} off")  # It holds for new sessions only.
        writer.result()
    assert "read-only transaction" in warnings[0]
    assert len(stored(postgres)) == 1


@pytest.mark.slow
def test_a_standby_is_read_passed_over_and_written_once_promoted(
    private_postgres, postgres_port, warnings
):
    url = private_postgres.url
    write(url, [result()])
    with open_output(url, MINUTES, live=True) as output, ThreadPoolExecutor(1) as pool:
        private_postgres.become_standby()
        with pytest.raises(ProbstreamError, match="the server is a standby"):
            check_outputs([url], MINUTES, [])

        def beside(port):
            return url.removesuffix("/postgres") + f",127.0.0.1:{port}/postgres"

        assert query(beside(free_ports(1)[0]))["items"].to_pylist() == [1]
        assert sql(beside(postgres_port), "SELECT inet_server_port()") == [(postgres_port,)]

        writer = pool.submit(output.write, [result(start=60)])
        wait_for(lambda: warnings, "the writer to be refused")
        execute(url, "SELECT pg_promote()")
        writer.result()
    assert len(stored(url)) == 2


def test_errors_of_the_driver_itself_are_retried_or_explained(postgres_store, warnings):
    sql(postgres_store, "CREATE TABLE numbers (n int)")
    troubles = ["SELECT pg_terminate_backend(pg_backend_pid())", "SET transaction_read_only = on"]

    def copy(connection, value=7):
        cursor = connection.connection.driver_connection.cursor()
        if troubles:
            cursor.execute(troubles.pop())
        with cursor.copy("COPY numbers FROM STDIN") as rows:
            rows.write_row([value])

    with closing(Database(postgres_store)) as store:
        store.write(copy)
        assert sql(postgres_store, "SELECT n FROM numbers") == [(7,)]
        with pytest.raises(ProbstreamError, match=r"^cannot write to .*: invalid input syntax"):
            store.write(lambda connection: copy(connection, "seven"))
    assert len(warnings) == 1


def test_a_store_for_alerts_alone_needs_only_the_right_to_add_those(postgres):
    user = fresh_name()
    url = f"{postgres}?options=-crole%3D{user}"
    job = replace(settings({"chances": ["count>=0"]}, size=60), alerts=Alerts(("count>=0",)))
    write(postgres, [result()])
    execute(postgres, f"CREATE ROLE {user}", f"GRANT SELECT ON probstream_store TO {user}")
    try:
        with pytest.raises(
            ProbstreamError, match=r"run: GRANT INSERT ON probstream_alerts TO \w+;$"
        ):
            check_outputs([], job, [], alerts=url)
        execute(postgres, f"GRANT INSERT ON probstream_alerts TO {user}")
        check_outputs([], job, [], alerts=url)
        with open_outputs([], job, alerts=url) as output:
            output.write([result(job=job)])
        assert sql(postgres, "SELECT alert FROM probstream_alerts") == [("count>=0",)]
    finally:
        execute(postgres, f"DROP OWNED BY {user}", f"DROP ROLE {user}")


@pytest.mark.parametrize("rejects", [False, True])
def test_the_rights_that_are_asked_for_are_enough(postgres, rejects, capsys):
    user = fresh_name()
    url = f"{postgres}?options=-crole%3D{user}"
    outputs = ([], url) if rejects else ([url], None)

    def check():
        check_outputs(outputs[0], MINUTES, [], rejects=outputs[1])

    write(postgres, [result()])
    execute(postgres, f"CREATE ROLE {user}")
    try:
        execute(postgres, f"GRANT SELECT ON ALL TABLES IN SCHEMA public TO {user}")
        with pytest.raises(ProbstreamError, match="may not write") as refusal:
            check()
        *first, last, _ = str(refusal.value).partition("can run: ")[2].split(";")
        execute(postgres, *first)
        with pytest.raises(ProbstreamError, match=r"can run: GRANT USAGE ON SEQUENCE \w+ TO \w+;$"):
            check()
        execute(postgres, last)
        check()
        if rejects:
            with open_rejects(url) as output:
                output.write([Reject("why", "here", "this")])
            assert sql(postgres, "SELECT reason FROM probstream_rejects") == [("why",)]
        else:
            for live in (False, True):
                panes = [result(start=60 * minute, items=1 + live) for minute in range(61)]
                write(url, panes, live=live)
            assert query(postgres)["items"].to_pylist() == [122]
            assert "warning" not in capsys.readouterr().err
    finally:
        execute(postgres, f"DROP OWNED BY {user}", f"DROP ROLE {user}")
