"""Lists and opens files, on this machine or on any of Beam's file systems.

`beam_flags` hold the endpoints and credentials of remote file systems. Local paths need none.
"""

from __future__ import annotations

import contextlib
import glob
import io
import os
import re
import stat
from collections.abc import Callable, Iterator
from fnmatch import fnmatchcase
from functools import cache
from itertools import takewhile
from pathlib import Path
from typing import IO, NamedTuple
from urllib.parse import unquote

from ...errors import ProbstreamError, UsageError
from .remote import BeamFlags, candidates, open_object

UNLISTABLE = "warning: this user may not list it, so no file in it is read; allow that, or move it"

_SCHEME = re.compile(r"[a-zA-Z][\w+.-]+://")
# Hidden files, backups, and the markers and checksums that Hadoop and Spark write beside data.
_HIDDEN = re.compile(r"[._]|~\$|(Thumbs\.db|desktop\.ini)$|.*(\.crc|_\$folder\$|~)$")
_NOT_DATA = re.compile(
    r"(readme|licen[cs]e)(\.\w+)?$"
    r"|.*\.(md|rst|html?|pdf|docx?|png|jpe?g|svg|py|ipynb|r|sh|ya?ml|toml|tmp|part|db(-\w+)?)$",
    re.IGNORECASE,
)
# A hidden name that looks like data is skipped with a note, and not in silence.
_HIDDEN_DATA = re.compile(r"_.*\.(csv|tsv|jsonl?|parquet|xlsx|gz|zst)$", re.IGNORECASE)
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


class Listing(NamedTuple):
    """The `files` to read, and the `others` whose names, such as README.md, suggest no data."""

    files: list[str]
    others: list[str]

    def add(self, path: str, name: str) -> None:
        """Sort a file that was found in a folder into one of the lists, or drop it if hidden."""
        if not _is_hidden(name):
            (self.others if _NOT_DATA.match(name) else self.files).append(path)
        elif _HIDDEN_DATA.match(name):
            self.others.append(path)


def is_remote(path: str) -> bool:
    return bool(_SCHEME.match(path)) and not path.startswith("file://")


def local_path(path: str) -> Path:
    """The path that a local name or a `file://` URL stands for, with `~` expanded."""
    return Path(os.path.expanduser(path.removeprefix("file://")))  # noqa: PTH111


def list_files(pattern: str, beam_flags: BeamFlags = ()) -> list[str]:
    """The data files of a path, folder or glob, in order of name; none if nothing is there."""
    return find(pattern, beam_flags).files


def find(pattern: str, beam_flags: BeamFlags = ()) -> Listing:
    """List a name, folder or glob. A name that exists is never taken for a glob."""
    if is_remote(pattern):
        return _find_remote(pattern, beam_flags)
    path, listing = local_path(pattern), Listing([], [])
    if os.path.exists(path):  # noqa: PTH110 (which, unlike Path's, never raises)
        found = [path]
    else:
        found = [p for p in map(Path, sorted(_glob(path))) if not _is_hidden(p.name, path.name)]
    for each in found:
        if each.is_dir():
            _walk(each, listing)
        else:
            listing.files.append(str(each))
    return Listing(list(dict.fromkeys(listing.files)), listing.others)


def unlistable_folders(pattern: str) -> list[str]:
    """The folders on a glob's way that this user may not list. `find` skips them, as shells do."""
    if is_remote(pattern) or os.path.exists(local_path(pattern)):  # noqa: PTH110
        return []
    globs = takewhile(lambda parent: not os.path.isdir(parent), local_path(pattern).parents)  # noqa: PTH112
    folders = filter(os.path.isdir, {found for parent in globs for found in _glob(parent)})
    return sorted(folder for folder in folders if not os.access(folder, os.R_OK | os.X_OK))


def partition_of(path: str) -> dict[str, str | None]:
    """The columns that folders such as `region=eu/` give to the files below them."""
    if "=" not in path:
        return {}
    pairs = (folder.partition("=") for folder in re.split(r"[/\\]", path)[:-1])
    return {
        unquote(name): None if value == _HIVE_NULL else unquote(value)
        for name, equals, value in pairs
        if name and equals
    }


@contextlib.contextmanager
def open_file(path: str, beam_flags: BeamFlags = ()) -> Iterator[IO[bytes]]:
    """Open a file for seekable reading, without decompressing it. Errors name the file."""
    try:
        with open_object(path, beam_flags) if is_remote(path) else Path(path).open("rb") as file:
            yield file
    except OSError as error:
        raise ProbstreamError(f"cannot read {path}: {error.strerror or error}") from None


def read_small(path: str, limit: int) -> bytes | None:
    """The bytes of a regular local file of fewer than `limit`. None for any other path."""
    try:
        status = os.stat(path)  # noqa: PTH116 (which is several times as fast as Path's)
        if status.st_size >= limit or not stat.S_ISREG(status.st_mode):
            return None
        with io.FileIO(path) as file:
            data = file.read(limit)
    except (OSError, ValueError):
        return None
    return data if len(data) == status.st_size else None


def real_paths() -> Callable[[str], str]:
    """A faster `os.path.realpath` for many files, which resolves each of their folders once."""
    real_folder = cache(os.path.realpath)

    def real_path(path: str) -> str:
        folder, name = os.path.split(path)
        if os.path.islink(path):  # noqa: PTH114
            return os.path.realpath(path)
        return os.path.join(real_folder(folder), name)  # noqa: PTH118

    return real_path


def _glob(path: Path) -> list[str]:
    # Folders that exist are meant literally, as `run [2]` is in `run [2]/*.csv`.
    root = next((parent for parent in path.parents if os.path.isdir(parent)), Path())  # noqa: PTH112
    rest = str(path.relative_to(root))
    return [str(root / name) for name in glob.glob(rest, root_dir=root, recursive=True)]  # noqa: PTH207


def _is_hidden(name: str, asked: str = "") -> bool:
    """Whether to skip a name. A partition's folder, such as `_day=1`, is never skipped.

    `asked` is the last part of a glob. If it looks hidden itself, hidden files are wanted.
    """
    return bool(_HIDDEN.match(name)) and not _HIDDEN.match(asked) and "=" not in name


def _walk(folder: Path, listing: Listing) -> None:
    """Add the files under a folder in order of name, following each symbolic link once."""

    def refuse(error: OSError) -> None:
        if not isinstance(error, FileNotFoundError):
            raise UsageError(f"cannot read {error.filename}: {error.strerror}")

    seen = set()
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        real = os.path.realpath(parent)
        if real in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not _is_hidden(name))
        prefix = str(Path(parent, "_"))[:-1]  # A `Path` for each file would take most of the time.
        for name in sorted(names):
            if os.path.isfile(prefix + name):  # noqa: PTH113
                listing.add(prefix + name, name)


def _find_remote(pattern: str, beam_flags: BeamFlags) -> Listing:
    """List a remote pattern, with the result that the same names would give on a disk."""
    try:
        paths = candidates(pattern, beam_flags)
    except OSError as error:
        raise UsageError(f"cannot list {pattern}: {error}") from None
    if pattern in paths and not any(path.startswith(f"{pattern}/") for path in paths):
        return Listing([pattern], [])
    listing, asked = Listing([], []), pattern.rstrip("/").split("/")
    # The first `root` parts of the pattern name folders that exist, so they are meant literally.
    root = len(asked)
    while root and not any(path.startswith("/".join([*asked[:root], ""])) for path in paths):
        root -= 1
    for path in paths:
        names = path.split("/")
        depths = _match_depths(asked[root:], names, root) if names[:root] == asked[:root] else ()
        matched = {depth for depth in depths if not _is_hidden(names[depth - 1], asked[-1])}
        if len(names) in matched:  # The pattern matches the file, and not only a folder above it.
            listing.files.append(path)
        elif any(not any(map(_is_hidden, names[depth:-1])) for depth in matched):
            listing.add(path, names[-1])
    return listing


def _match_depths(globs: list[str], names: list[str], start: int) -> set[int]:
    """Each `depth` at which the globs, one for each part of a path, match `names[start:depth]`."""
    depths = {start}
    for part in globs:
        visible = {n for n, name in enumerate(names) if part[:1] == "." or name[:1] != "."}
        if part == "**":
            for n in range(start, len(names)):
                depths |= {n + 1} if n in depths & visible else set()
        else:
            depths = {n + 1 for n in depths & visible if fnmatchcase(names[n], part)}
    return depths - {start} if globs else depths
