"""A live job runs without the modules and calls that Windows lacks, which are taken away here."""

import subprocess
import sys

import pytest

from support.cli import Outcome
from support.live import lines

AS_ON_WINDOWS = """
import builtins, fcntl, os, select, signal, sys

def is_ours():
    return sys._getframe(2).f_globals.get("__name__", "").startswith("probstream")

def refusing(call, error, when=lambda *_: True):
    def checked(*args, **options):
        if is_ours() and when(*args):
            raise error
        return call(*args, **options)
    return checked

class System(type(sys)):
    platform = property(lambda _: "win32" if is_ours() else "linux")

sys.__class__ = System
missing = {"fcntl", "grp", "pty", "pwd", "resource", "termios", "tty"}
builtins.__import__ = refusing(__import__, ImportError, lambda name, *_: name in missing)
os.open = refusing(os.open, PermissionError, lambda path, *_: os.path.isdir(path))
is_read_only = lambda file: fcntl.fcntl(file, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY
os.fsync = refusing(os.fsync, OSError, is_read_only)
select.select = refusing(select.select, OSError)
for name in "fork", "geteuid", "getuid", "killpg", "mkfifo", "pread", "setsid", "statvfs", "uname":
    setattr(os, name, refusing(getattr(os, name), AttributeError))
del signal.SIGHUP, signal.SIGUSR1, signal.SIGALRM, os.sched_getaffinity

from probstream.pipelines.cli import main
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.slow
def test_a_live_job_saves_checkpoints_and_writes_every_kind_of_file(tmp_path):
    job = "run - --follow --time-unit=s --window=10s --checkpoint=state"
    outputs = "-o a.jsonl -o a.db -o a.parquet"
    done = subprocess.run(
        [sys.executable, "-c", AS_ON_WINDOWS, *job.split(), *outputs.split()],
        input=lines(1, 2, 25),
        capture_output=True,
        text=True,
        cwd=tmp_path,
    )
    assert done.returncode == 0, done.stderr
    assert Outcome(0, "", done.stderr).tally["used"] == 3
    assert (tmp_path / "a.jsonl").read_text().count("window_start") == 2
    assert list((tmp_path / "state").glob("*.checkpoint"))
