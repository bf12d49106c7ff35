"""A job's folder of checkpoints: one job at a time, the last two kept, each whole or absent."""

from __future__ import annotations

import dataclasses
import json
import textwrap
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import filelock

from ....sketches.table.plan import covers_first_all
from ...addresses.atomic_write import sync
from ...addresses.kafka import parse_url
from ...errors import ProbstreamError, UsageError, writing
from ...job.job import Job
from ...job.options import CHECKPOINT_EVERY
from ...results.record_counts import RecordCounts
from ...sinks.offsets import OutputOffsets
from ...sources.files.listing import list_files
from ...sources.live.files.tailer import is_pipe
from ...text import say
from .checkpoint_format import Checkpoint, Damaged
from .engine import KeyedStateEntry

_KEPT = 2
_MAY_CHANGE = (
    "early",
    "retain",
    "schema_registry",
    "beam_flags",
    "truth_from",
    "truth_table",
    "adjust",
    "slim",
    "with_nested",
)
"""Settings that alter nothing which a window holds."""


class CheckpointFolder:
    """The folder, locked for one job.

    `resumed` is the newest valid checkpoint, if any. Open the job's sinks with `offsets`.
    """

    def __init__(self, job: Job, folder: Path) -> None:
        self._folder = folder
        self._every = CHECKPOINT_EVERY if job.checkpoint_every is None else job.checkpoint_every
        self._settings = settings_of(job)
        self._due_at = 0.0
        if folder.is_file():
            raise UsageError(f"{folder} is a file; --checkpoint needs a folder")
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
        self._lock = filelock.FileLock(folder / "lock", thread_local=False)
        try:
            self._claim(job)
            self.resumed, untouched_since = self._load()
        except BaseException:
            self.close()
            raise
        # Rows that came from a pipe could not be written again.
        rewind = not (untouched_since or any(map(is_pipe, job.inputs)))
        saved = self.resumed
        self.offsets = OutputOffsets(
            saved and saved.owner, saved.marks if saved and rewind else None
        )

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._due_at

    def take_slots(self) -> list[KeyedStateEntry]:
        """Hand over the resumed keyed state. Later calls give none, so that its memory is freed."""
        if self.resumed is None:
            return []
        slots = self.resumed.slots.copy()
        self.resumed.slots.clear()
        return slots

    def save(
        self, position: bytes, slots: list[KeyedStateEntry], tally: RecordCounts, *, final: bool
    ) -> int:
        """Save a checkpoint, remove those that are no longer kept, and return its size in bytes."""
        owner, marks = self.offsets.owner, self.offsets.current()
        checkpoint = Checkpoint(self._settings, position, slots, tally, owner, marks, final)
        draft = self._folder / ".draft"
        with writing(f"a checkpoint in {self._folder}"):
            with draft.open("wb") as file:
                size = sum(map(file.write, checkpoint.encode()))
            sync(draft)
            earlier = self._list()
            number = int(earlier[0].stem) + 1 if earlier else 1
            draft.replace(self._folder / f"{number:012}.checkpoint")
            sync(self._folder)
            for path in earlier[_KEPT - 1 :]:
                path.unlink()
        self._due_at = time.monotonic() + self._every
        return size

    def forget(self) -> None:
        """Remove every checkpoint, so that the next job may have other settings."""
        for path in self._list():
            path.unlink()

    def close(self) -> None:
        self._lock.release()

    def _claim(self, job: Job) -> None:
        """Take the folder's lock, and refuse a folder that the job would read as input."""
        with writing(self._folder):
            try:
                self._lock.acquire(blocking=False)
            except filelock.Timeout:
                raise UsageError(
                    f"another job is running with --checkpoint {self._folder}; "
                    "stop it first, or give this one a folder of its own"
                ) from None
        lock = Path(self._lock.lock_file).resolve()
        for name in job.inputs:
            local = "://" not in name and not is_pipe(name)
            if local and any(Path(path).resolve() == lock for path in list_files(name)):
                self._lock.release()  # Windows cannot remove a file that is open.
                lock.unlink(missing_ok=True)
                raise UsageError(f"{self._folder} is among the inputs in {name}; put it elsewhere")

    def _list(self) -> list[Path]:
        """The checkpoints' files, newest first."""
        return sorted(self._folder.glob("[0-9]" * 12 + ".checkpoint"), reverse=True)

    def _load(self) -> tuple[Checkpoint | None, bool]:
        """The checkpoint to resume from, and whether it is known that nothing followed it."""
        damaged: dict[Path, Damaged] = {}
        for path in self._list():
            try:
                checkpoint = Checkpoint.decode(path.read_bytes())
            except Damaged as damage:
                damaged[path] = damage
                continue
            except OSError as error:
                raise ProbstreamError(f"cannot read {path}: {error.strerror}") from None
            self._check(checkpoint.settings)
            for newer, damage in damaged.items():
                say(f"warning: {newer} is damaged ({damage}), so the one before it is used")
                with writing(newer):
                    newer.replace(newer.with_suffix(".damaged"))
            return checkpoint, checkpoint.final and not damaged
        if damaged:
            path, damage = next(iter(damaged.items()))
            raise ProbstreamError(
                f"{path} is damaged ({damage}), and there is no sound checkpoint before it; "
                f"restore {self._folder} from a backup, or remove it to start afresh"
            )
        return None, True

    def _check(self, saved: Mapping[str, Any]) -> None:
        ours = self._settings
        if all(covers_first_all(side.get("aggregates", ())) for side in (saved, ours)):
            saved = {**saved, "aggregates": ours["aggregates"]}
        changes = [
            f"{name} was {_shown(saved.get(name))} and is now {_shown(ours.get(name))}"
            for name in sorted(saved.keys() | ours.keys())
            if saved.get(name) != ours.get(name)
        ]
        if changes:
            raise UsageError(
                f"the checkpoint in {self._folder} is of a job with other settings: "
                f"{', '.join(changes)}; run the command as before, or start afresh in a new folder"
            )


def settings_of(job: Job) -> dict[str, Any]:
    """What must stay the same for saved positions and windows to keep their meaning.

    Whatever is unset is left out, so that a later release may add settings. A topic goes by its
    name, since its brokers may move.
    """
    inputs = [parse_url(name)[1] if name.startswith("kafka://") else name for name in job.inputs]
    settings = dict([("inputs", sorted(set(inputs))), *_flat(job.read), *_flat(job.settings)])
    return json.loads(json.dumps(settings))


def _flat(options: Any) -> Iterator[tuple[str, Any]]:
    """The (name, value) of each setting that is not at its default, at any depth."""
    for name, value in (options if isinstance(options, Mapping) else vars(options)).items():
        if name in _MAY_CHANGE:
            continue
        if dataclasses.is_dataclass(value) or isinstance(value, Mapping):
            yield from _flat(value)
        elif value and value != getattr(type(options), name, None):
            yield name, value


def _shown(value: Any) -> str:
    text = "not set" if value is None else json.dumps(value, ensure_ascii=False)
    return textwrap.shorten(text, 200, placeholder=" ...")
