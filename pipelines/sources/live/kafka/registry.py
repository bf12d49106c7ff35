"""Deserializes Confluent-framed messages, with schemas from a registry that may be down.

A message is rejected for want of a schema only if the registry says that there is none. If the
registry does not answer the message waits, and if it refuses the credentials the job fails.
"""

from __future__ import annotations

import re
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any
from uuid import UUID

from ....addresses.registry import for_registry
from ....errors import ProbstreamError, UsageError
from ....text import say
from ...formats.avro_decoder import PastLimit

if TYPE_CHECKING:
    from .deserializers import Deserializer

# A frame is a zero and a schema id of four bytes. In a header it may also be a one and a GUID.
_BY_ID = re.compile(rb"\0[\0-\x7f]...", re.DOTALL)
_BY_ID_OR_GUID = re.compile(rb"\0[\0-\x7f]...|\x01.{16}", re.DOTALL)
_TIMEOUT = 5.0
_ASK_EVERY = 1.0
_WARN_EVERY = 60.0
_FAILURE_TTL = 10.0
"""Seconds before an unusable schema is asked for again. A replica may be late to get a new one."""
_CACHE_SIZE = 1000
_OAUTH_REFUSAL = re.compile(r"(invalid|unauthorized|unsupported)_\w{1,30}|access_denied")
"""The error codes of OAuth (RFC 6749) that no waiting cures."""


class UnreadableMessage(Exception):
    """A message must be rejected. The exception's text is the reason."""


class RegistryDown(Exception):
    """The registry is down. The message must be read again once `Registry.is_up` is true."""


def open_registry(urls: str | None, config: Mapping[str, Any]) -> Registry | None:
    """The registry that the flag or the client properties name, or None. It sends no request."""
    properties = for_registry(urls, config)
    return None if properties is None else Registry(properties)


class Registry:
    """A schema registry's client. Each schema is fetched once, when a message first names it.

    `down_since` is the monotonic time at which the current outage began, or None.
    """

    def __init__(self, properties: dict[str, Any]) -> None:
        try:
            from cachetools import LRUCache, TTLCache
            from confluent_kafka.schema_registry import SchemaRegistryClient

            from .deserializers import deserializer
        except ImportError:
            raise UsageError(
                "--schema-registry needs an extra: pip install 'probstream[schema-registry]'"
            ) from None
        self._url, self._deserializer = properties["url"], deserializer
        try:
            timeout = float(properties.get("timeout", _TIMEOUT))
            properties = properties | {"timeout": timeout, "max.retries": 0}
            # A client's cache ignores the format asked for, so each format has its own client.
            self._clients: dict[str | None, Any] = {
                form: SchemaRegistryClient(properties) for form in (None, "serialized")
            }
        except (ValueError, TypeError, OSError) as error:
            raise UsageError(f"cannot use the registry's part of --kafka-config: {error}") from None
        self._deserializers: Any = LRUCache(_CACHE_SIZE)
        self._failures: Any = TTLCache(_CACHE_SIZE, _FAILURE_TTL)
        self._awaited = b""
        self._ask_at = self._warn_at = 0.0
        self.down_since: float | None = None

    def read(self, message: bytes, header: bytes | None = None) -> bytes | None:
        """A message as JSON, or None if it is not framed.

        The frame is at the message's start, unless the producer put it in a `header`.
        Raises `UnreadableMessage` or `RegistryDown`.
        """
        if header is None:
            if not (frame := _BY_ID.match(message)):
                return None
        elif frame := _BY_ID_OR_GUID.match(header):
            message = header + message
        else:
            raise UnreadableMessage("the schema id in the header is damaged")
        try:
            read = self._deserializers[frame[0]]
        except KeyError:
            read = self._load(frame[0])
        try:
            return read(message)
        except PastLimit as error:
            raise UnreadableMessage(str(error)) from None
        except Exception as error:  # The parsers have no one error for damaged data.
            reason = f"the message does not fit schema {_schema_id(frame[0])}: {_cause(error)}"
            raise UnreadableMessage(reason) from None

    def is_up(self) -> bool:
        """Whether the registry is up. In an outage, this retries the schema that is awaited."""
        if self.down_since is not None:
            with suppress(RegistryDown, UnreadableMessage):
                self._load(self._awaited)
        return self.down_since is None

    def close(self) -> None:
        for client in self._clients.values():
            client.__exit__(None, None, None)

    def _load(self, frame: bytes) -> Deserializer:
        """Fetch a frame's schema and cache its deserializer, or cache why it is unusable."""
        if reason := self._failures.get(frame):
            raise UnreadableMessage(reason)
        if time.monotonic() < self._ask_at:
            raise RegistryDown
        try:
            with self._classify_errors(frame):
                schema, references = self._fetch(frame)
            try:
                read = self._deserializer(
                    schema.schema_type or "AVRO", schema.schema_str, references
                )
            except Exception as error:
                raise UnreadableMessage(
                    f"cannot use schema {_schema_id(frame)}: {_cause(error)}"
                ) from None
        except UnreadableMessage as error:
            self._failures[frame] = str(error)
            raise
        if schema.rule_set and "ENCRYPT" in str(schema.rule_set):
            say(
                f"warning: schema {_schema_id(frame)} has encrypted fields, which are not decrypted"
            )
        self._deserializers[frame] = read
        return read

    def _fetch(self, frame: bytes, form: str | None = None) -> tuple[Any, dict[str, str]]:
        """A frame's schema, and the texts of all that it refers to, dependencies first."""
        client, name = self._clients[form], _schema_id(frame)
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
    def _classify_errors(self, frame: bytes) -> Iterator[None]:
        """Sort a request's failure into refused credentials, an unknown schema or an outage."""
        try:
            yield
        except Exception as error:
            if refusal := _token_refusal(error):
                raise ProbstreamError(
                    f"the OAuth server refused a token for the schema registry at {self._url} "
                    f"({refusal}); check bearer.auth.client.id, bearer.auth.client.secret and "
                    "bearer.auth.scope in --kafka-config"
                ) from None
            status = getattr(error, "http_status_code", None)
            if status in (401, 403):
                raise ProbstreamError(
                    f"the schema registry at {self._url} refused to give schema "
                    f"{_schema_id(frame)} (HTTP {status}); check the credentials, which go in its "
                    "URL or in --kafka-config as basic.auth.user.info=USER:PASSWORD"
                ) from None
            # A bare 404 is a proxy's, or that of a wrong path. The registry's codes are 404xx.
            if not re.fullmatch(r"404\d\d", str(getattr(error, "error_code", None))):
                self._mark_down(frame, f"HTTP {status}" if status else _cause(error))
                raise RegistryDown from None
            self._mark_up()
            lacks = f"schema {_schema_id(frame)}, or one that it refers to"
            raise UnreadableMessage(f"the registry has no {lacks} (--schema-registry)") from None
        self._mark_up()

    def _mark_down(self, frame: bytes, cause: str) -> None:
        now = time.monotonic()
        self._awaited, self._ask_at = frame, now + _ASK_EVERY
        self.down_since = self.down_since or now
        if now >= self._warn_at:
            self._warn_at = now + _WARN_EVERY
            say(
                f"warning: cannot get schema {_schema_id(frame)} from the registry at {self._url} "
                f"({cause}); still trying, and windows stay open meanwhile"
            )

    def _mark_up(self) -> None:
        if self.down_since is not None:
            say(f"the schema registry at {self._url} is back")
        self.down_since, self._warn_at = None, 0.0


def _token_refusal(error: Exception) -> str | None:
    """The OAuth server's reason, if the error is its refusal to give a token, and no outage."""
    # The client wraps every failure to get a token in one kind of error, with no status.
    cause = error.__context__
    if _OAUTH_REFUSAL.fullmatch(code := str(getattr(cause, "error", ""))):
        return code
    status = getattr(getattr(cause, "response", None), "status_code", None)
    return f"HTTP {status}" if status in (401, 403) else None


def _schema_id(frame: bytes) -> int | str:
    """The schema id in a frame: a number, or a GUID as text."""
    return str(UUID(bytes=frame[1:])) if frame[0] else int.from_bytes(frame)


def _cause(error: Exception) -> str:
    """An error in one short line."""
    return str(error).partition("\n")[0][:200] or type(error).__name__
