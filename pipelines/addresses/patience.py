"""How long a database or a broker may be down before the job fails."""

from __future__ import annotations

import os

from ..errors import UsageError

_VARIABLE = "PROBSTREAM_RETRY_SECONDS"
_DEFAULT = 120
_LONGEST = 86_400


def patience() -> float:
    text = os.environ.get(_VARIABLE) or str(_DEFAULT)
    try:
        if 0 <= float(text) <= _LONGEST:
            return float(text)
    except ValueError:
        pass
    raise UsageError(f"{_VARIABLE} must be a number of seconds up to {_LONGEST}, found {text!r}")
