"""The schemas of Confluent-framed messages, from a registry that may be down.

Only the registry's own word that a schema does not exist makes a reject. Without an answer the
message must wait, and a refusal of the credentials ends the job.
"""

from __future__ import annotations

import re
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any
from uuid import UUID

from ...addresses.registry import for_registry
from ...errors import ProbstreamError, UsageError
from ...reading.formats.avro_decoder import PastLimit
from ...text import say

if TYPE_CHECKING:
    from .bodies import Read

_BY_ID = re.compile(rb"\0[\0-\x7f]...", re.DOTALL)
_BY_ID_OR_GUID = re.compile(rb"\0[\0-\x7f]...|\x01.{16}", re.DOTALL)
_TIMEOUT = 5.0
_ASK_EVERY = 1.0
_COMPLAIN_EVERY = 60.0
_DOUBT_AFTER = 10.0
"""Seconds for which a schema stays unknown. A replica may not have heard of a new one yet."""
_KEPT = 1000


class Unreadable(Exception):
    """The reason to reject a message."""


class Unreachable(Exception):
    """The message must be read again once the registry `answers`."""


def open_registry(urls: str | None, config: Mapping[str, Any]) -> Registry | None:
    """Asks nothing yet. None if neither the flag nor the client properties name a registry."""
    properties = for_registry(urls, config)
    return None if properties is None else Registry(properties)


class Registry:
    """Each schema is fetched once, when a message first names it."""

    def __init__(self, properties: dict[str, Any]) -> None:
        try:
            from cachetools import LRUCache, TTLCache
            from confluent_kafka.schema_registry import SchemaRegistryClient

            from .bodies import reader
        except ImportError:
            raise UsageError(
                "--schema-registry needs an extra: pip install 'probstream[schema-registry]'"
            ) from None
        self._url, self._reader = properties["url"], reader
        try:
            timeout = float(properties.get("timeout", _TIMEOUT))
            properties = properties | {"timeout": timeout, "max.retries": 0}
            # A client's cache ignores the format asked for, so each format has its own client.
            self._clients: dict[str | None, Any] = {
                form: SchemaRegistryClient(properties) for form in (None, "serialized")
            }
        except (ValueError, TypeError, OSError) as error:
            raise UsageError(f"cannot use the registry's part of --kafka-config: {error}") from None
        self._known: Any = LRUCache(_KEPT)
        self._unusable: Any = TTLCache(_KEPT, _DOUBT_AFTER)
        self._awaited = b""
        self._ask_at = self._complain_at = 0.0
        self.down_since: float | None = None

    def read(self, message: bytes, header: bytes | None = None) -> bytes | None:
        """As JSON, or None if it is not framed. A `header` holds the frame in place of a prefix."""
        if header is None:
            if not (frame := _BY_ID.match(message)):
                return None
        elif frame := _BY_ID_OR_GUID.match(header):
            message = header + message
        else:
            raise Unreadable("the schema id in the header is damaged")
        try:
            read = self._known[frame[0]]
        except KeyError:
            read = self._learn(frame[0])
        try:
            return read(message)
        except PastLimit as error:
            raise Unreadable(str(error)) from None
        except Exception as error:  # The parsers have no one error for damaged data.
            reason = f"the message does not fit schema {_named(frame[0])}: {_cause(error)}"
            raise Unreadable(reason) from None

    def answers(self) -> bool:
        """False until the schema that was last out of reach has been had, which this asks for."""
        if self.down_since is not None:
            with suppress(Unreachable, Unreadable):
                self._learn(self._awaited)
        return self.down_since is None

    def close(self) -> None:
        for client in self._clients.values():
            client.__exit__(None, None, None)

    def _learn(self, frame: bytes) -> Read:
        if reason := self._unusable.get(frame):
            raise Unreadable(reason)
        if time.monotonic() < self._ask_at:
            raise Unreachable
        try:
            with self._asking(frame):
                schema, references = self._fetch(frame)
            try:
                read = self._reader(schema.schema_type or "AVRO", schema.schema_str, references)
            except Exception as error:
                raise Unreadable(f"cannot use schema {_named(frame)}: {_cause(error)}") from None
        except Unreadable as error:
            self._unusable[frame] = str(error)
            raise
        if schema.rule_set and "ENCRYPT" in str(schema.rule_set):
            say(f"warning: schema {_named(frame)} has encrypted fields, which are not decrypted")
        self._known[frame] = read
        return read

    def _fetch(self, frame: bytes, form: str | None = None) -> tuple[Any, dict[str, str]]:
        client, name = self._clients[form], _named(frame)
        get = client.get_schema if isinstance(name, int) else client.get_schema_by_guid
        schema, texts = get(name, fmt=form), {}
        if schema.schema_str is None:
            client.clear_caches()
            raise ValueError("its answer holds no schema")
        if schema.schema_type == "PROTOBUF" and form is None:
            return self._fetch(frame, "serialized")

        def follow(schema: Any) -> None:
            for link in schema.references or ():
                if link.name not in texts:
                    found = client.get_version(link.subject, link.version, True, form).schema
                    follow(found)
                    texts[link.name] = found.schema_str

        follow(schema)
        return schema, texts

    @contextmanager
    def _asking(self, frame: bytes) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            status = getattr(error, "http_status_code", None)
            if status in (401, 403):
                raise ProbstreamError(
                    f"the schema registry at {self._url} refused to give schema {_named(frame)} "
                    f"(HTTP {status}); check the credentials, which go in its URL or in "
                    "--kafka-config as basic.auth.user.info=USER:PASSWORD"
                ) from None
            # A bare 404 is a proxy's, or that of a wrong path. The registry's codes are 404xx.
            if not re.fullmatch(r"404\d\d", str(getattr(error, "error_code", None))):
                self._went_down(frame, f"HTTP {status}" if status else _cause(error))
                raise Unreachable from None
            self._came_up()
            lacks = f"schema {_named(frame)}, or one that it refers to"
            raise Unreadable(f"the registry has no {lacks} (--schema-registry)") from None
        self._came_up()

    def _went_down(self, frame: bytes, cause: str) -> None:
        now = time.monotonic()
        self._awaited, self._ask_at = frame, now + _ASK_EVERY
        self.down_since = self.down_since or now
        if now >= self._complain_at:
            self._complain_at = now + _COMPLAIN_EVERY
            say(
                f"warning: cannot get schema {_named(frame)} from the registry at {self._url} "
                f"({cause}); still trying, and windows stay open meanwhile"
            )

    def _came_up(self) -> None:
        if self.down_since is not None:
            say(f"the schema registry at {self._url} is back")
        self.down_since, self._complain_at = None, 0.0


def _named(frame: bytes) -> int | str:
    return str(UUID(bytes=frame[1:])) if frame[0] else int.from_bytes(frame)


def _cause(error: Exception) -> str:
    return str(error).partition("\n")[0][:200] or type(error).__name__
