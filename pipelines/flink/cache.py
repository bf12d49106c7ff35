"""A cache of files that are slow to fetch or build, in the folder that `deploy/` also uses."""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path

from ..errors import ProbstreamError


def cached(name: str, make: Callable[[Path], Path]) -> Path:
    """The path of the cached file `name`.

    If it is missing, `make` is called with an empty folder and returns the file that it made there.
    That file is moved into place atomically.
    """
    caches = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    cache = Path(os.environ.get("PROBSTREAM_CACHE") or Path(caches, "probstream")).absolute()
    if not (cache / name).exists():
        try:
            cache.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=cache) as folder:
                make(Path(folder)).replace(cache / name)
        except OSError as error:
            raise ProbstreamError(
                f"cannot make {cache / name}: {error.strerror}; PROBSTREAM_CACHE names the folder"
            ) from None
    return cache / name
