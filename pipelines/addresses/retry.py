"""How long a database or a broker may be down before the job fails."""

from __future__ import annotations

import os
from contextlib import suppress

from ..errors import UsageError

_VARIABLE = "PROBSTREAM_RETRY_SECONDS"
_DEFAULT = 120
_LONGEST = 86_400


def retry_timeout() -> float:
    """The seconds to keep retrying for, from the environment or else the default."""
    text = os.environ.get(_VARIABLE) or str(_DEFAULT)
    with suppress(ValueError):
        if 0 <= float(text) <= _LONGEST:
            return float(text)
    raise UsageError(f"{_VARIABLE} must be a number of seconds up to {_LONGEST}, found {text!r}")
