"""Savepoints that earlier releases took must resume.

Each archive in `savepoints/` holds one, with the records that its job had read into open windows.
To add this release's: `PYTHONPATH=tests python tests/pipelines/flink/test_stored_savepoints.py`.
"""

import json
import re
import zipfile
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient

from probstream.pipelines.sources.live.kafka.topic import Topic
from support.flink import ON_FLINK, Run
from support.ledger import WINDOWS, Ledger, assert_exact, settled
from support.services import KAFKA_PORT, create_topic, fresh_database

pytestmark = [pytest.mark.flink, pytest.mark.timeout(600)]

ARCHIVES = Path(__file__).with_name("savepoints")
TOPIC = "stored-savepoint"
FLAGS = ["--delay=0", "--early=1s", "--checkpointing_interval=1000", "--parallelism=1", *ON_FLINK]


@contextmanager
def the_topic(bootstrap):
    """A position names its topic, so this one's name cannot be fresh."""
    admin = AdminClient({"bootstrap.servers": bootstrap, "log_level": 0})

    def delete():
        with suppress(KafkaException):
            admin.delete_topics([TOPIC])[TOPIC].result(60)

    delete()
    try:
        yield f"kafka://{bootstrap}/{create_topic(admin, 2, name=TOPIC)}"
    finally:
        delete()


@pytest.mark.parametrize("name", [path.stem for path in sorted(ARCHIVES.glob("*.zip"))])
def test_it_resumes(cluster, kafka, postgres, tmp_path, name):
    kind = name.rpartition("-")[2]
    with zipfile.ZipFile(ARCHIVES / f"{name}.zip") as archive:
        archive.extractall(tmp_path)
    with the_topic(kafka) as url:
        # A position that knows its topic's id refuses one made anew. Ids are all of one length.
        now = f'"id":"{Topic(url, {}).identify()}"'.encode()
        for path in (path for path in tmp_path.iterdir() if path.is_file()):
            path.write_bytes(re.sub(rb'"id":"[\w+/-]{22}"', now, path.read_bytes()))
        ledger = Ledger(url)
        ledger.records = json.loads((tmp_path / "records.json").read_text())
        ledger.send_raw(["only the savepoint has this record"] * len(ledger.records))
        ledger.send(30, 50, keys="abc")
        ledger.send(110, 110)
        with Run(url, *WINDOWS[kind], "-o", postgres, *FLAGS, "--savepoint_path", tmp_path) as job:
            job.says("the job is running")
            answer = ledger.answer(kind)
            assert_exact(settled(postgres, answer, closed_by=110), answer)


def store(kind):
    with the_topic(f"127.0.0.1:{KAFKA_PORT}") as url, fresh_database() as database:
        ledger = Ledger(url)
        ledger.send(20, 40)
        with Run(url, *WINDOWS[kind], "-o", database, *FLAGS) as job:
            job.says("the job is running")
            settled(database, ledger.answer(kind), closed_by=0)
            job.interrupt()
            folder = Path(urlsplit(job.says(r"--savepoint_path (\S+)")[1]).path)
    target = ARCHIVES / f"{version('probstream')}-{kind}.zip"
    with zipfile.ZipFile(target, "x", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("records.json", json.dumps(ledger.records))
        for path in folder.iterdir():
            archive.write(path, path.name)


if __name__ == "__main__":
    store("fixed")
    store("session")
