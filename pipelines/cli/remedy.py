"""The command that is offered after a mistake: the user's own, with other input flags."""

from __future__ import annotations

import re
import shlex
from collections.abc import Mapping, Sequence
from typing import Any

from ..addresses.registry import masked
from ..job.declaration import flag_of
from ..job.read_options import as_flags, replaced_by

_SECRET = re.compile(r"--\w*(secret|password|token|access_key|connection_string)\w*")


def command_with(words: Sequence[str], changes: Mapping[str, Any], command: str = "run") -> str:
    """The command of those words, with those changes to its options, and its secrets masked."""
    changed = {flag_of(name): value for name, value in replaced_by(changes).items()}
    end = words.index("--") if "--" in words else len(words)  # All that follows is an input.
    kept, rest = [], iter(words[:end])
    for word in rest:
        if _SECRET.fullmatch(flag := word.partition("=")[0]):
            kept.append(f"{flag}=***")
            if flag == word:
                next(rest, None)
        elif flag == "--schema-registry":
            kept += [flag, masked(next(rest, "") if flag == word else word.partition("=")[2])]
        elif flag not in changed:
            kept.append(word)
        elif flag == word and not isinstance(changed[flag], bool):
            next(rest, None)
    return shlex.join(["probstream", command, *kept, *as_flags(changes), *words[end:]])
