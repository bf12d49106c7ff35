"""Finding and opening files, on this machine or on any of Beam's file systems."""

from __future__ import annotations

import contextlib
import glob
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple
from urllib.parse import unquote

from ...errors import ProbstreamError, UsageError

_SCHEME = re.compile(r"[a-zA-Z][\w+.-]+://")
_WILDCARD = re.compile(r"[*?\[]")
_MARKER = re.compile(r"[._]|~\$|(Thumbs\.db|desktop\.ini)$|.*(\.crc|_\$folder\$|~)$")
_NOT_DATA = re.compile(
    r"(readme|licen[cs]e)(\.\w+)?$"
    r"|.*\.(md|rst|html?|pdf|docx?|png|jpe?g|svg|py|ipynb|r|sh|ya?ml|toml|tmp|part|db(-\w+)?)$",
    re.IGNORECASE,
)
_SET_ASIDE = re.compile(r"_.*\.(csv|tsv|jsonl?|parquet|xlsx|gz|zst)$", re.IGNORECASE)
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


class Listing(NamedTuple):
    """`others` lie in a folder, but are by their names no data."""

    files: list[str]
    others: list[str]

    def add(self, path: str, name: str) -> None:
        if not _is_marker(name):
            (self.others if _NOT_DATA.match(name) else self.files).append(path)
        elif _SET_ASIDE.match(name):
            self.others.append(path)


def is_remote(path: str) -> bool:
    return bool(_SCHEME.match(path)) and not path.startswith("file://")


def local(path: str) -> Path:
    return Path(os.path.expanduser(path.removeprefix("file://")))  # noqa: PTH111


def list_files(pattern: str) -> list[str]:
    """The data files of a path, folder or glob, in order of name; none if nothing is there."""
    return find(pattern).files


def find(pattern: str) -> Listing:
    """A name that exists is taken as it is, whatever brackets it holds."""
    if is_remote(pattern):
        return _find_remote(pattern)
    path, listing = local(pattern), Listing([], [])
    if os.path.exists(path):  # noqa: PTH110 (which, unlike Path's, never raises)
        found = [path]
    else:
        found = [p for p in map(Path, sorted(_glob(path))) if not _is_marker(p.name, path.name)]
    for each in found:
        if each.is_dir():
            _walk(each, listing)
        else:
            listing.files.append(str(each))
    return Listing(list(dict.fromkeys(listing.files)), listing.others)


def partition_of(path: str) -> dict[str, str | None]:
    """The columns that folders such as `region=eu/` give to the files below them."""
    pairs = (folder.partition("=") for folder in re.split(r"[/\\]", path)[:-1])
    return {
        unquote(name): None if value == _HIVE_NULL else unquote(value)
        for name, equals, value in pairs
        if name and equals
    }


@contextlib.contextmanager
def open_file(path: str) -> Iterator[IO[bytes]]:
    """Seekable, and not decompressed."""
    try:
        with _open_remote(path) if is_remote(path) else Path(path).open("rb") as file:
            yield file
    except OSError as error:
        raise ProbstreamError(f"cannot read {path}: {error.strerror or error}") from None


def _glob(path: Path) -> list[str]:
    # The folders that exist are meant literally: `run [2]/*.csv`.
    root = next((parent for parent in path.parents if os.path.isdir(parent)), Path())  # noqa: PTH112
    rest = str(path.relative_to(root))
    return [str(root / name) for name in glob.glob(rest, root_dir=root, recursive=True)]  # noqa: PTH207


def _is_marker(name: str, asked: str = "") -> bool:
    return bool(_MARKER.match(name)) and not _MARKER.match(asked) and "=" not in name


def _walk(folder: Path, listing: Listing) -> None:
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
        folders[:] = sorted(name for name in folders if not _is_marker(name))
        for name in sorted(names):
            if (path := Path(parent, name)).is_file():
                listing.add(str(path), name)


def _file_systems() -> Any:
    from apache_beam.io.filesystems import FileSystems

    return FileSystems


def _find_remote(pattern: str) -> Listing:
    try:
        found = _match(pattern)
    except (OSError, ValueError) as error:
        raise UsageError(f"cannot list {pattern}: {error}") from None
    # Some file systems match a folder as if it were a file, and some refuse to list a file.
    folder, listing = pattern.rstrip("/") + "/", Listing([], [])
    with contextlib.suppress(OSError):
        for path in [] if _WILDCARD.search(pattern) else _match(f"{folder}**"):
            names = path.removeprefix(folder).split("/")
            if not any(map(_is_marker, names[:-1])):
                listing.add(path, names[-1])
    if listing.files:
        return listing
    asked = pattern.rpartition("/")[2]
    return Listing([path for path in found if not _is_marker(path.rpartition("/")[2], asked)], [])


def _match(pattern: str) -> list[str]:
    (result,) = _file_systems().match([pattern])
    return sorted(entry.path for entry in result.metadata_list if not entry.path.endswith("/"))


def _open_remote(path: str) -> IO[bytes]:
    return _file_systems().open(path, compression_type="uncompressed")
