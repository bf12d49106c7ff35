"""Imports run one way, at every depth of the tree."""

import ast
import graphlib
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FOLDERS = ("sketches", "windowing", "transforms", "pipelines", "dashboard")
"""Each may import only those before it."""
CLI = ("pipelines", "cli")
"""The command line lies above all five, since it also starts the dashboard."""


def imports(root=ROOT):
    """Pairs of module paths, with those inside functions and `TYPE_CHECKING` too."""
    for path in (path for folder in FOLDERS for path in (root / folder).rglob("*.py")):
        module = path.relative_to(root).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = (*module[: -node.level], *filter(None, (node.module or "").split(".")))
                for name in node.names:
                    inner = root.joinpath(*base, name.name)
                    if inner.is_dir() or inner.with_suffix(".py").exists():
                        yield module, (*base, name.name)
                    else:
                        yield module, (*base, "__init__") if inner.parent.is_dir() else base
            elif isinstance(node, ast.Import | ast.ImportFrom):
                assert " probstream" not in ast.unparse(node), f"{path}: use a relative import"


def circle(pairs):
    """Entries of one folder, files or packages, that import each other; None if there are none."""
    needs = defaultdict(set)
    for module, target in pairs:
        depth = next(n for n, (a, b) in enumerate(zip(module, target, strict=False), 1) if a != b)
        needs[module[:depth]].add(target[:depth])
    try:
        graphlib.TopologicalSorter(needs).prepare()
    except graphlib.CycleError as error:
        return {".".join(entry) for entry in error.args[1]}
    return None


def below_the_command_line():
    return [(a, b) for a, b in imports() if (a[:2], b[0]) != (CLI, "dashboard")]


def test_no_two_packages_import_each_other():
    assert circle(below_the_command_line()) is None


def test_a_circle_through_different_files_is_noticed(tmp_path):
    for name, text in {"a/x": "from ..b.y import Y", "b/z": "def f():\n from ..a import x"}.items():
        path = tmp_path / "pipelines" / f"{name}.py"
        path.parent.mkdir(parents=True)
        path.write_text(text)
    assert circle(imports(tmp_path)) == {"pipelines.a", "pipelines.b"}


def test_the_top_folders_keep_their_order():
    pairs = below_the_command_line()
    assert [(a, b) for a, b in pairs if FOLDERS.index(b[0]) > FOLDERS.index(a[0])] == []


def test_nothing_below_the_command_line_imports_it():
    users = {module for module, target in imports() if target[:2] == CLI and module[:2] != CLI}
    assert users == {("pipelines", "__main__")}


def test_no_module_of_ours_is_imported_by_a_string():
    """Such an import would escape the tests above. These load an extra, or load on a worker."""
    sources = [path for folder in FOLDERS for path in (ROOT / folder).rglob("*.py")]
    users = {path.name for path in sources if "import_module(" in path.read_text()}
    assert users == {"remote.py", "splittable.py"}


@pytest.mark.parametrize(
    ("script", "heavy"),
    [
        *(
            (f"from probstream.pipelines.cli import main; main(['{command}', '--help'])", "numpy")
            for command in (
                "run",
                "query",
                "add-truth",
                "watch",
                "calibrate",
                "generate",
                "dashboard",
                "demo",
            )
        ),
        ("import probstream.dashboard.web.server", "apache_beam"),
        ("import probstream.dashboard.demo_stream", "apache_beam"),
    ],
)
def test_what_needs_no_heavy_library_starts_without_it(script, heavy):
    check = f"; import sys; assert not {{'apache_beam', '{heavy}'}} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script + check], check=True, stdout=subprocess.DEVNULL)
