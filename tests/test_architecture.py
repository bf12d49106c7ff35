"""The architecture page names files that exist, and every module that imports Beam's internals."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
FOLDERS = ("sketches", "windowing", "transforms", "pipelines", "dashboard")
PAGE = (ROOT / "docs" / "architecture.md").read_text()
INTERNAL = re.compile(
    r"^ *from apache_beam"
    r"(\.(runners|portability|io\.aws|coders\.coder_impl|utils\.subprocess_server)|.* _)",
    re.MULTILINE,
)


def test_the_files_exist():
    paths = re.findall(rf"`((?:{'|'.join(FOLDERS)}|tests|benchmarks)/[\w/.]*)`", PAGE)
    assert paths
    assert [path for path in paths if not (ROOT / path).exists()] == []


def test_each_import_of_beams_internals_is_listed():
    table = PAGE.partition("## Uses of Beam's internals")[2]
    modules = [path for folder in FOLDERS for path in (ROOT / folder).rglob("*.py")]
    users = [path.relative_to(ROOT) for path in modules if INTERNAL.search(path.read_text())]
    assert users
    assert [path for path in users if f"`{path}`" not in table] == []
