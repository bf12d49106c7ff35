import zipfile

import pytest

from probstream.pipelines.errors import ProbstreamError
from probstream.pipelines.flink import jar


@pytest.fixture
def published(tmp_path, monkeypatch):
    """Where the ready-made jar would be. The cache is empty, and there is no Maven."""
    path = tmp_path / "published.jar"
    monkeypatch.setattr(jar, "_ready_made_url", lambda _: path.as_uri())
    monkeypatch.setenv("PROBSTREAM_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("PATH", str(tmp_path))
    return path


def install_maven(folder, script):
    (folder / "mvn").write_text(f"#!/bin/sh\nPATH=/usr/bin:/bin\n{script}\n")
    (folder / "mvn").chmod(0o755)


def test_the_ready_made_jar_is_fetched_once(published):
    with zipfile.ZipFile(published, "w") as archive:
        archive.writestr("name", "ready-made")
    found = jar.job_server_jar("1.20")
    assert found.read_bytes() == published.read_bytes()
    published.unlink()
    assert jar.job_server_jar("1.20") == found


def test_maven_builds_the_packaged_pom_if_the_download_is_no_jar(published, tmp_path):
    published.write_text("<html>Sign in to this network</html>")
    install_maven(tmp_path, 'mkdir target; (echo "$@"; cat pom.xml) >target/job-server.jar')
    built = jar.job_server_jar("1.19").read_text()
    assert "-Dflink.version=1.19" in built
    assert "FlinkJobServerDriver" in built


def test_without_maven_the_error_names_both_ways_out(published):
    with pytest.raises(ProbstreamError, match=r"install maven.*--flink_job_server_jar"):
        jar.job_server_jar("1.20")


def test_a_failed_build_gives_mavens_reason_and_leaves_nothing(published, tmp_path):
    install_maven(tmp_path, "echo '[ERROR] Could not resolve dependencies'; exit 1")
    with pytest.raises(ProbstreamError, match="Could not resolve dependencies"):
        jar.job_server_jar("1.20")
    assert list((tmp_path / "cache").iterdir()) == []
