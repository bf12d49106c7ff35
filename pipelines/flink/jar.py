"""Find the jar of Beam's job server: in the cache, ready-made, or built with Maven.

`python -m probstream.pipelines.flink.jar 2.1` fills the cache ahead of time and prints the path.
"""

import os
import shutil
import subprocess
import sys
import urllib.request
import zipfile
from http.client import HTTPException
from importlib.metadata import version
from pathlib import Path

from ..errors import ProbstreamError
from ..text import say
from .cache import cached

FLINK_VERSION = "2.1"
"""The version that runs embedded, when there is no cluster to ask."""

_POM = Path(__file__).with_name("job-server.xml")


def job_server_jar(flink: str) -> Path:
    """The jar for this version of Flink, such as "2.1", and the installed version of Beam."""
    beam = version("apache-beam")

    def fetch(folder: Path) -> Path:
        say(f"fetching Beam's job server for Flink {flink} into {folder.parent}; this happens once")
        return _download(flink, folder) or _build(flink, beam, folder)

    return cached(f"job-server-flink-{flink}-beam-{beam}.jar", fetch)


def _ready_made_url(flink: str) -> str:
    from apache_beam.utils.subprocess_server import JavaJarServer

    return JavaJarServer.path_to_beam_jar(f":runners:flink:{flink}:job-server:shadowJar")


def _download(flink: str, folder: Path) -> Path | None:
    """Download Beam's published jar into the folder; None if that fails."""
    jar = folder / "ready-made.jar"
    try:
        with (
            urllib.request.urlopen(_ready_made_url(flink), timeout=30) as got,
            jar.open("wb") as to,
        ):
            shutil.copyfileobj(got, to)
    except (OSError, HTTPException, RuntimeError, ValueError):
        return None
    return jar if zipfile.is_zipfile(jar) else None  # Not if cut short, or a proxy's error page.


def _build(flink: str, beam: str, folder: Path) -> Path:
    """Build the jar in the folder from Beam's runner library, with Maven."""
    fix = "or pass --flink_job_server_jar"
    maven = shutil.which("mvn")
    if maven is None:
        raise ProbstreamError(
            f"Beam's job server for Flink {flink} could not be downloaded, and building it needs "
            f"Maven; install that (on Debian: apt-get install maven), {fix}"
        )
    say("the ready-made jar cannot be had, so Maven builds one; allow two minutes")
    (folder / "pom.xml").write_bytes(_POM.read_bytes())
    versions = [f"-Dflink.version={flink}", f"-Dbeam.version={beam}"]
    goals = ["org.apache.maven.plugins:maven-jar-plugin:3.4.1:jar", "shade:shade"]
    built = subprocess.run(
        [maven, "--batch-mode", "--quiet", *versions, *goals],
        cwd=folder,
        env={"MAVEN_OPTS": "-XX:TieredStopAtLevel=1", **os.environ},
        capture_output=True,
        text=True,
    )
    if built.returncode:
        lines = (built.stdout + built.stderr).splitlines()
        cause = next((line for line in lines if "ERROR" in line), " ".join(lines[:3]))
        raise ProbstreamError(
            f"Maven could not build the job server for Flink {flink}: {cause}\n"
            f"mend Maven's access to its repository, {fix}"
        )
    return folder / "target" / "job-server.jar"


if __name__ == "__main__":
    try:
        print(job_server_jar(sys.argv[1] if len(sys.argv) > 1 else FLINK_VERSION))
    except ProbstreamError as error:
        sys.exit(f"probstream: error: {error}")
