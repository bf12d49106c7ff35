"""The deploy files agree with the code on Flink's version, and leave its JobManager room."""

import re

import pytest

from probstream.pipelines.flink.jar import FLINK_VERSION
from support.services import DEPLOY


@pytest.mark.parametrize(
    ("name", "pattern"),
    [
        ("flink.sh", r"FLINK_VERSION:-(\d+)\.(\d+)"),
        ("Dockerfile", r"FLINK_VERSION=(\d+)\.(\d+)"),
        ("compose.yaml", r"image: flink:(\d+)\.(\d+)"),
        ("kubernetes/cluster.yaml", r"(?:image: flink:|flinkVersion: v)(\d+)[._](\d+)"),
    ],
)
def test_one_version_of_flink(name, pattern):
    assert set(map(".".join, re.findall(pattern, (DEPLOY / name).read_text()))) == {FLINK_VERSION}


@pytest.mark.parametrize("name", ["compose.yaml", "kubernetes/cluster.yaml"])
def test_the_jobmanager_has_the_metaspace_that_the_guide_says(name):
    guide = (DEPLOY.parent / "docs" / "flink.md").read_text()
    ((key, size),) = re.findall(r"`(jobmanager\S+metaspace.size)` to `(\w+)`", guide)
    assert f" {key}: {size}\n" in (DEPLOY / name).read_text()
