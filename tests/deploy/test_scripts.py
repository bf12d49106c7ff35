import os
import shutil
import socket
import subprocess
import sys

import psycopg
import pytest
from confluent_kafka.admin import AdminClient

from support.services import DEPLOY, free_ports, fresh_name, need


def script(name, *words, **environment):
    return subprocess.run(
        [DEPLOY / name, *words],
        env=os.environ | {key: str(value) for key, value in environment.items()},
        capture_output=True,
        text=True,
    )


def test_shellcheck_finds_nothing():
    need("shellcheck", shutil.which("shellcheck"))
    scripts = [f"deploy/{path.name}" for path in DEPLOY.glob("*.sh")]
    scripts += [".ci/run", ".ci/versions"]
    done = subprocess.run(["shellcheck", "-x", *scripts], cwd=DEPLOY.parent, capture_output=True)
    assert done.returncode == 0, done.stdout.decode()


@pytest.mark.parametrize("call", ["services.sh", "services.sh up redis", "flink.sh start"])
def test_a_wrong_call_shows_the_usage(call, tmp_path):
    done = script(*call.split(), PROBSTREAM_STATE=tmp_path)
    assert (done.returncode, done.stderr[:6]) == (2, "usage:")


@pytest.mark.parametrize(("name", "server"), [("services.sh", "kafka"), ("flink.sh", "jobmanager")])
def test_down_spares_a_process_that_inherited_the_id(name, server, tmp_path):
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE, start_new_session=True) as stranger:
        (tmp_path / f"{server}.pid").write_text(f"{stranger.pid}\n Thu Jan 1 00:00:00 1970\n")
        assert f"{server}: down" in script(name, "status", PROBSTREAM_STATE=tmp_path).stdout
        assert script(name, "down", PROBSTREAM_STATE=tmp_path).returncode == 0
        assert stranger.poll() is None


def test_a_port_in_use_is_not_taken_for_our_server(tmp_path, kafka):
    (port,) = free_ports(1)
    with socket.create_server(("127.0.0.1", port)):
        done = script(
            "services.sh", "up", "kafka", PROBSTREAM_STATE=tmp_path, PROBSTREAM_KAFKA_PORT=port
        )
    assert done.returncode == 1
    assert f"port {port}, wanted for kafka, is in use" in done.stderr


def test_a_topic_is_created_once(kafka):
    name, admin = fresh_name(), AdminClient({"bootstrap.servers": kafka})
    words = "services.sh", "topic", name, "3"
    made, again = (script(*words, PROBSTREAM_PYTHON=sys.executable) for _ in range(2))
    assert made.stdout == f"kafka://{kafka}/{name}\n"
    assert len(admin.list_topics(name, timeout=60).topics[name].partitions) == 3
    assert (again.returncode, "already exists" in again.stderr) == (1, True)
    admin.delete_topics([name])[name].result(60)


def test_data_outlives_a_restart(private_postgres):
    with psycopg.connect(private_postgres.url) as database:
        database.execute("CREATE TABLE kept AS SELECT 7 AS number")
    private_postgres.stop()
    with pytest.raises(psycopg.OperationalError):
        psycopg.connect(private_postgres.url)
    private_postgres.start()
    with psycopg.connect(private_postgres.url) as database:
        assert database.execute("SELECT number FROM kept").fetchall() == [(7,)]
