"""Paths, folders, globs and standard input."""

import bz2
import io
import json
import os
import pickle
import subprocess
import sys
import zipfile

import pytest

from probstream.pipelines.errors import UsageError
from probstream.pipelines.job.read_options import ReadOptions
from probstream.pipelines.sources.files.listing import list_files
from probstream.pipelines.sources.finite.planning import plan
from probstream.pipelines.sources.finite.splits import read_split
from support.cli import COMMAND
from support.reading import read_files


@pytest.fixture
def folder(tmp_path):
    root = tmp_path / "run [2] é"
    files = {
        "a.CSV": "value,prob\n1,0.5\n",
        "b [x].txt": "Prob;Value\n0,5;2\n",
        "deep/c": '{"value": 3, "prob": 0.5}\n',
        "deep/empty.csv": "",
        "README.md": "About the data",
        ".hidden/d.csv": "value\n4\n",
        "~$lock.xlsx": "x",
    }
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return root


def values(reading):
    return [value for item in reading.items for value in item]


def test_a_folder_may_mix_formats_and_column_orders(folder):
    reading = read_files(folder)
    assert reading.items == [{1: 0.5}, {2: 0.5}, {3: 0.5}]
    assert "README.md: passed over" in reading.said
    assert "empty.csv: warning: it holds no records" in reading.said


def test_globs_and_names_that_look_like_them(folder):
    assert values(read_files(folder / "b [x].txt")) == [2]
    assert values(read_files(folder / "[ab]*")) == [1, 2]
    assert values(read_files(folder / "**" / "c")) == [3]
    assert values(read_files(f"file://{folder}/a.CSV")) == [1]


def test_a_folder_that_a_glob_cannot_enter_is_named(tmp_path):
    for day in "123":
        (tmp_path / day).mkdir()
        (tmp_path / day / "a.csv").write_text("time,value\n1,1\n")
    (tmp_path / "2").chmod(0)
    as_a_user = ["setpriv", "--bounding-set=-dac_override,-dac_read_search"] * (os.getuid() == 0)
    warning = f"{tmp_path / '2'}: warning: this user may not list it"
    for pattern in "*/a.csv", "**/*.csv":
        command = [*as_a_user, *COMMAND, "run", f"{tmp_path}/{pattern}"]
        done = subprocess.run(command, capture_output=True, text=True)
        assert json.loads(done.stdout)["count"] == 2
        assert warning in done.stderr
        assert done.stderr.count("may not list") == 1
    live = [*command, "--follow", "--window=1m"]
    with subprocess.Popen(live, stderr=subprocess.PIPE, text=True) as job:
        try:
            assert any(warning in line for line in job.stderr)
        finally:
            job.kill()
    (tmp_path / "2").chmod(0o700)


def test_a_file_given_twice_counts_once(folder):
    reading = read_files(folder / "a.CSV", folder / "deep" / ".." / "a.*")
    assert values(reading) == [1]
    assert "read once" in reading.said


def test_what_is_missing_is_named(folder):
    with pytest.raises(UsageError, match=r"no such file: .*a\.CVS; did you mean .*a\.CSV"):
        read_files(folder / "a.CVS")
    with pytest.raises(UsageError, match="no file matches"):
        read_files(folder / "*.parquet")
    assert list_files(str(folder / "*.parquet")) == []


def test_a_column_missing_from_the_last_file_stops_the_plan(folder):
    (folder / "z.csv").write_text("a,b\nx,y\n")
    with pytest.raises(UsageError, match=r"z\.csv: found no value"):
        plan([str(folder)], ReadOptions())


def test_other_kinds_of_file_are_refused_by_name(tmp_path):
    (tmp_path / "a").write_bytes(bz2.compress(b"value\n1\n"))
    with zipfile.ZipFile(tmp_path / "b", "w") as archive:
        archive.writestr("a.csv", "value\n1\n")
    for name, kind in (("a", "bzip2"), ("b", "zip archive")):
        with pytest.raises(UsageError, match=kind):
            read_files(tmp_path / name)


def test_standard_input(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"value,prob\n1,0.5\n2,7\n")))
    reading = read_files("-", staging_dir=tmp_path)
    assert (reading.items, reading.rejects[0].place) == ([{1: 0.5}], "stdin:3")


def test_small_files_share_a_split_a_batch_and_a_note(tmp_path):
    for number in range(30):
        (tmp_path / f"{number:02}.csv").write_text(f"value\n{number}\n")
    planned = plan([str(tmp_path)], ReadOptions())
    (split,), (note,) = planned.splits, planned.notes
    (batch,) = read_split(pickle.loads(pickle.dumps(split)))
    assert len(pickle.loads(pickle.dumps(batch)).events) == 30
    assert "00.csv and 29 more: columns used" in note


def test_any_of_beams_file_systems(folder):
    from apache_beam.io.localfilesystem import LocalFileSystem

    class Mounted(LocalFileSystem):
        """The local disk under a scheme of its own."""

        @classmethod
        def scheme(cls):
            return "mounted"

        def _list(self, prefix):
            for entry in super()._list(prefix.removeprefix("mounted://")):
                entry.path = f"mounted://{entry.path}"
                yield entry

        def exists(self, path):
            return super().exists(path.removeprefix("mounted://"))

        def metadata(self, path):
            entry = super().metadata(path.removeprefix("mounted://"))
            entry.path = path
            return entry

        def open(self, path, *args, **options):
            return super().open(path.removeprefix("mounted://"), *args, **options)

    root = f"mounted://{folder.rename(folder.parent / 'plain')}"
    assert values(read_files(root)) == [1, 2, 3]
    assert values(read_files(f"{root}/*.CSV")) == [1]
    with pytest.raises(UsageError, match="unknown://"):
        read_files("unknown://bucket/a.csv")


def test_local_files_are_read_without_beam_and_flags_without_arrow(folder):
    script = """if True:
        import sys
        from probstream.pipelines.cli import run
        assert "pyarrow" not in sys.modules
        from probstream.pipelines.sources.finite.planning import plan
        from probstream.pipelines.sources.finite.splits import read_split
        from probstream.pipelines.job.read_options import ReadOptions
        assert list(read_split(plan(sys.argv[1:], ReadOptions()).splits[0]))
        assert "apache_beam" not in sys.modules
    """
    subprocess.run([sys.executable, "-c", script, folder], check=True)
