"""Time a whole process, start-up included, and take its peak memory."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

PROBSTREAM = [sys.executable, "-m", "probstream.pipelines"]


class Cost(NamedTuple):
    """The time and the memory that a process took."""

    seconds: float
    megabytes: float

    def __str__(self):
        return f"{self.seconds:.1f} s, {self.megabytes:,.0f} MB"


def measure(command, cores=1):
    """Pinned to that many cores, and with its files in the page cache."""
    for path in (word for word in command if isinstance(word, Path) and word.exists()):
        with path.open("rb", buffering=0) as file:
            while file.read(1 << 22):
                pass
    # A child starts with its parent's peak memory, so a small launcher stands between.
    launcher = [sys.executable, "-S", __file__, str(cores), *map(str, command)]
    return Cost(*json.loads(subprocess.check_output(launcher)))


def race(rounds, **runs):
    """Each one's quickest run. They take turns, so that a slow spell of the machine hits all."""
    costs = [{name: run() for name, run in runs.items()} for _ in range(rounds)]
    return SimpleNamespace(**{name: min(round[name] for round in costs) for name in runs})


def _launch(cores, *command):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-int(cores) :])
    start = time.perf_counter()
    child = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    said = child.stderr.read()
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(said.decode())
    print(json.dumps([time.perf_counter() - start, usage.ru_maxrss / 1024]))


if __name__ == "__main__":
    _launch(*sys.argv[1:])
