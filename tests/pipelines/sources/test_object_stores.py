"""Input from object stores: S3 on moto's server, and a real HDFS."""

import gzip
import io
import pickle
import sys

import pyarrow as pa
import pytest
from pyarrow import parquet

from probstream.pipelines.errors import ProbstreamError
from probstream.pipelines.job.read_options import ReadOptions
from probstream.pipelines.sources.files.listing import find, open_file
from probstream.pipelines.sources.finite.planning import plan
from probstream.pipelines.sources.finite.splits import read_split
from support.cli import call, spawn
from support.services import free_ports

CSV = b"value,prob\n1,0.5\n"
TREE = [
    *("logs/a.csv", "logs/b.jsonl", "logs/README.md", "logs/_SUCCESS", "logs/_old.csv"),
    *("logs/.hidden.csv", "logs/.git/c.csv", "logs/_temporary/d.csv", "logs/day=1/e.csv"),
    *("logs/day=1/deep/f.csv", "logs/day=2/é +%20.csv", "logs/day=2/plot.png", "logs2/g.csv"),
    *("run [2]/h.csv", "run 2/i.csv", "j[1].csv", "j1.csv"),
]
PATTERNS = [
    *("", "logs", "logs/", "logs/a.csv", "logs/_SUCCESS", "logs/_temporary", "log", "none/*"),
    *("logs/*", "logs/*.csv", "logs/**", "logs/**/*.csv", "**/*.csv", "**/deep", "logs/**.csv"),
    *("logs/day=*", "logs/day=?/*.csv", "logs*/?.csv", "logs/*/", "logs/.*", "logs/_*.csv"),
    *("*/**/[ef].csv", "logs/day=[!1]/*", "run [2]", "run [2]/*.csv", "j[1].csv", "j[0-9].csv"),
]


@pytest.fixture
def tree(tmp_path):
    for name in TREE:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(CSV)
    return tmp_path


def found(root, *flags):
    """For each pattern, the files to read and those passed over."""

    def names(paths):
        return {path.removeprefix(f"{root}/") for path in paths}

    listings = {pattern: map(names, find(f"{root}/{pattern}", flags)) for pattern in PATTERNS}
    return {pattern: (files, others - files) for pattern, (files, others) in listings.items()}


def test_names_folders_and_globs_mean_what_they_do_on_a_disk(bucket, tree):
    for name in [*TREE, "logs/", "logs/empty/"]:
        bucket.put(name, b"" if name.endswith("/") else CSV)
    assert (listings := found(bucket.url, f"--s3_endpoint_url={bucket.endpoint}")) == found(tree)
    assert {"logs/a.csv", "logs/day=1/deep/f.csv"} < listings["logs/**/*.csv"][0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "flags"),
    [("hdfs:///", []), ("hdfs://", []), ("hdfs://server:8020/", ["--hdfs_full_urls"])],
)
def test_on_hdfs_too_however_it_is_spelled(hdfs, tree, start, flags):
    for name in TREE:
        hdfs.client.write(name, CSV)
    hdfs.client.makedirs("logs/empty")
    flags = [*hdfs.flags(), *flags]
    assert found(start + hdfs.name, *flags) == found(tree)
    assert call("run", f"{start}{hdfs.name}/logs/**/?.csv", *flags).rows[0]["count"] == 2


@pytest.mark.slow
def test_a_closed_folder_on_hdfs_stops_the_job_unless_it_holds_no_data(hdfs):
    for name in "in/day=1/a.csv", "in/day=2/b.csv", "in/.staging/c.csv":
        hdfs.client.write(name, CSV)
    command = "run", f"hdfs:///{hdfs.name}/in", *hdfs.flags(user="guest")
    hdfs.client.set_permission("in/.staging", "700")
    assert call(*command).rows[0]["count"] == 1
    hdfs.client.set_permission("in/day=2", "700")
    outcome = call(*command)
    assert outcome.code == 2
    assert "Permission denied: user=guest" in outcome.stderr
    assert "in/day=2" in outcome.stderr


def test_an_hdfs_server_is_named_by_flags():
    assert "needs --hdfs_host, --hdfs_port and --hdfs_user" in call("run", "hdfs:///in").stderr
    flags = "--hdfs_host=127.0.0.1", f"--hdfs_port={free_ports(1)[0]}", "--hdfs_user=me"
    assert "write hdfs:///in/a.csv" in call("run", "hdfs://127.0.0.1:8020/in/a.csv", *flags).stderr


def test_an_azure_url_is_not_read_from_another_account(monkeypatch):
    monkeypatch.delenv("AZURE_STORAGE_CONNECTION_STRING", raising=False)
    url = "azfs://archive/logs/a.csv"
    assert "Set AZURE_STORAGE_CONNECTION_STRING" in call("run", url).stderr
    monkeypatch.setenv(
        "AZURE_STORAGE_CONNECTION_STRING",
        "AccountName=current;AccountKey=c2VjcmV0;"
        f"BlobEndpoint=http://127.0.0.1:{free_ports(1)[0]}/current",
    )
    outcome = call("run", url)
    assert outcome.code == 2
    assert "is for the account current" in outcome.stderr
    assert "c2VjcmV0" not in outcome.stderr


def test_a_job_reads_every_form(bucket):
    parquet.write_table(pa.table({"value": [4], "prob": [0.5]}), packed := io.BytesIO())
    bucket.put("in/day=1/a.csv", CSV + b"2,0.5\n" * 300_000)  # More than a buffer holds.
    bucket.put("in/day=2/b.csv.gz", gzip.compress(CSV))
    bucket.put("in/day=2/c.parquet", packed.getvalue())
    outcome = call("run", f"{bucket.url}/in", "--key=day", "--s3_endpoint_url", bucket.endpoint)
    assert {row["key"]: row["sum"] for row in outcome.rows} == {"1": 300_000.5, "2": 2.5}


def test_flags_travel_with_a_split_and_stay_out_of_its_repr(bucket):
    flags = f"--s3_endpoint_url={bucket.endpoint}", "--s3_secret_access_key=hunter2"
    flags += ("--s3_access_key_id=me",)
    bucket.put("in/_spark_metadata/0", b'v1\n{"path": "s3a://b/in/a.csv", "action": "add"}')
    for name in "in/a.csv", "in/failed.csv":
        bucket.put(name, CSV)
    planned = plan([f"{bucket.url}/in"], ReadOptions(beam_flags=flags))
    assert "hunter2" not in repr(planned)
    (split,) = pickle.loads(pickle.dumps(planned.splits))
    assert sum(batch.counts.used for batch in read_split(split)) == 1


def test_the_environment_is_enough(bucket, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL", bucket.endpoint)
    assert spawn("run", bucket.put("a.csv", CSV)).rows[0]["count"] == 0.5


def test_what_is_missing_is_said_at_once(bucket, monkeypatch):
    def said(url, *flags):
        outcome = call("run", url, *flags)
        assert outcome.code == 2
        return outcome.stderr

    here = f"--s3_endpoint_url={bucket.endpoint}"
    assert "no file matches" in said(f"{bucket.url}/a.csv", here)
    assert "no file matches" in said(bucket.url, here)
    assert "there is no bucket no-such" in said("s3://no-such/a.csv", here)
    assert "Could not connect to the endpoint" in said(bucket.url)
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    assert "Unable to locate credentials" in said(bucket.url, here)


def test_an_object_that_goes_while_it_is_read(bucket, monkeypatch):
    monkeypatch.setattr("apache_beam.utils.retry.Clock.sleep", lambda *_: None)
    path = bucket.put("a.csv", CSV)
    with pytest.raises(ProbstreamError, match=f"cannot read {path}: .*NoSuchKey"):  # noqa: SIM117
        with open_file(path, (f"--s3_endpoint_url={bucket.endpoint}",)) as file:
            bucket.client.delete_object(Bucket=bucket.name, Key="a.csv")
            file.read()


@pytest.mark.parametrize(
    ("scheme", "module", "extra"),
    [
        ("s3", "boto3", "probstream[s3]"),
        ("gs", "google.cloud.storage", "apache-beam[gcp]"),
        ("azfs", "azure.storage.blob", "apache-beam[azure]"),
        ("hdfs", "hdfs", "apache-beam[hadoop]"),
    ],
)
def test_a_missing_extra_is_named(scheme, module, extra, monkeypatch):
    import apache_beam.io.filesystems  # noqa: F401 (which remembers what it could import)

    monkeypatch.setitem(sys.modules, module, None)
    outcome = call("run", f"{scheme}://bucket/a.csv")
    assert outcome.code == 2
    assert f"pip install '{extra}'" in outcome.stderr
