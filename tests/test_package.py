"""What a user installs is whole, and its public names stay."""

import importlib
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FOLDERS = ("sketches", "windowing", "transforms", "pipelines", "dashboard")

# Programs rely on these. A release may add names, and never removes one.
PUBLIC = {
    "sketches": "AGGREGATES AvgEstimate AvgSketch CountSketch DistinctSketch Estimate InvalidItem "
    "Items QuantilesSketch RepeatRateSketch SketchFormatError SketchMismatch SumSketch Summary "
    "TopSketch TopValue ChanceSketch MaxSketch MinSketch TruthSketch",
    "transforms": "AvgFn CountFn DistinctFn Events Pane QuantilesFn RepeatRateFn SumFn Summarize "
    "Pooling SummaryFn TopFn Windows ChanceFn MaxFn MinFn TruthFn BadElement ToElements",
    "pipelines.calibration": "Calibration fit load",
    "pipelines": "summarize",
    "pipelines.errors": "ProbstreamError UsageError",
    "pipelines.live": "FollowFiles ReadKafka",
    "pipelines.store": "add_truth query",
}


@pytest.mark.parametrize("package", PUBLIC)
def test_public_names(package):
    module = importlib.import_module(f"probstream.{package}")
    assert [name for name in PUBLIC[package].split() if not hasattr(module, name)] == []


def test_the_wheel_holds_every_file_and_runs_the_job_elsewhere(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for folder in FOLDERS:
        shutil.copytree(
            ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__")
        )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    files = {str(p.relative_to(source)) for f in FOLDERS for p in (source / f).rglob("*.*")}
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path]
    subprocess.run([*build, source], check=True, capture_output=True)

    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {f"probstream/{file}" for file in files} - set(wheel.namelist()) == set()
        wheel.extractall(site)
    script = (
        "import probstream.pipelines.cli as cli; assert 'site' in cli.__file__;"
        "cli.main(['generate', '--items', '7', '--keys', '1', '-o', 'x.csv']);"
        "cli.main(['run', 'x.csv'])"
    )
    environment = os.environ | {"PYTHONPATH": str(site)}
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=environment)
    assert b'"items": 7' in printed.replace(b'":7', b'": 7')
