"""A schema registry's address and client properties, with the credentials kept apart."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any
from urllib.parse import unquote

from ..errors import UsageError

_PREFIX = "schema.registry."
_PREFIXES = (_PREFIX, "basic.auth.", "bearer.auth.")
_NEXT_URL = re.compile(r",\s*(?=https?://)")
# Up to the last `@`, since generated secrets hold `/` and people paste them as they are.
_USER = re.compile(r"^(\w+://)?(.*)@", re.DOTALL)
_URL = re.compile(r"https?://(\[[\da-fA-F:.]+\]|[\w.-]+)(:\d{1,5})?(/[^\s?#,]*)?", re.ASCII)


def for_brokers(config: Mapping[str, Any]) -> dict[str, Any]:
    """The properties for the Kafka client, which would refuse those of the registry's client."""
    return {name: value for name, value in config.items() if not name.startswith(_PREFIXES)}


def for_registry(urls: str | None, config: Mapping[str, Any]) -> dict[str, Any] | None:
    """The properties for the registry's client, or None if no registry is named.

    `urls` is the value of `--schema-registry`. Credentials are moved out of it, so the `url` in the
    result may be logged.
    """
    own = {
        name.removeprefix(_PREFIX): value
        for name, value in config.items()
        if name.startswith(_PREFIXES)
    }
    own.pop("basic.auth.credentials.source", None)  # Only the Java client has this property.
    if (urls := own.get("url") if urls is None else urls) is None:
        return None
    addresses = []
    for url in _NEXT_URL.split(urls.strip()):
        if user := _USER.match(url):
            own["basic.auth.user.info"] = unquote(user[2])
        addresses.append(_USER.sub(r"\1", url))
    if not all(map(_URL.fullmatch, addresses)):  # Not shown: it may be a password, mistyped.
        raise UsageError("--schema-registry takes http[s]://[USER:PASSWORD@]HOST[:PORT]")
    return own | {"url": ",".join(addresses)}


def masked(urls: str) -> str:
    """The comma-separated URLs with their credentials replaced by `***`."""
    return ",".join(_USER.sub(r"\1***@", url) for url in _NEXT_URL.split(urls.strip()))
