"""Run the command line as a user would."""

import contextlib
import io
import json
import re
import subprocess
import sys
from dataclasses import dataclass

from probstream.pipelines.cli import main

COMMAND = [sys.executable, "-m", "probstream.pipelines"]
_TALLY = re.compile(
    r"read (?P<read>[\d,]+) records?: (?P<used>[\d,]+) used, (?P<filtered>[\d,]+) filtered, "
    r"(?P<rejected>[\d,]+) rejected, (?P<late>[\d,]+) late"
)


@dataclass
class Outcome:
    code: int
    stdout: str
    stderr: str

    @property
    def rows(self):
        assert self.code == 0, self.stderr
        return [json.loads(line) for line in self.stdout.splitlines()]

    @property
    def tally(self):
        """The closing counts, which must add up."""
        match = _TALLY.search(self.stderr)
        assert match, self.stderr
        counts = {name: int(text.replace(",", "")) for name, text in match.groupdict().items()}
        assert counts["read"] == sum(counts[n] for n in ("used", "filtered", "rejected", "late"))
        return counts


def call(*args):
    """In this process, which saves importing Beam again."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        code = main([str(arg) for arg in args])
    return Outcome(code, out.getvalue(), err.getvalue())


def spawn(*args, stdin=b"", **options):
    """In a process of its own, for standard input and the environment."""
    done = subprocess.run([*COMMAND, *map(str, args)], input=stdin, capture_output=True, **options)
    return Outcome(done.returncode, done.stdout.decode(), done.stderr.decode())
