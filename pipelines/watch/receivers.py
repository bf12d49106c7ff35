"""The receivers of events: standard output, webhooks, and the services that Apprise reaches.

Any part of a receiver's URL may be a secret, so no message quotes one, nor an error that might.
"""

from __future__ import annotations

import base64
import hashlib
import json
import logging
import re
import sys
import urllib.error
import urllib.request
from abc import ABC, abstractmethod
from collections.abc import Sequence
from http.client import HTTPException
from typing import Any
from urllib.parse import quote, unquote, urlsplit

from ..errors import UsageError, writing
from ..results.escaping import json_text
from ..text import write_whole
from .messages import message_text

TIMEOUT = 10.0
"""The seconds that a receiver has to accept a message."""

_SCHEME = re.compile(r"([a-z][a-z0-9]{1,19})://", re.IGNORECASE)


class DeliveryFailed(Exception):
    """A receiver did not accept a message. The text gives the cause, and holds no secret."""


class Receiver(ABC):
    """Where events go. `id` names its outbox in the store, and `name` names it to the user."""

    id: str
    name: str
    may_time_out = True

    @abstractmethod
    def send(self, events: Sequence[str]) -> None:
        """Send events, each given as JSON text, as one message. Raises `DeliveryFailed`."""


class ConsoleReceiver(Receiver):
    """JSON Lines on standard output. Watchers share this outbox if they have the same `id`."""

    name, may_time_out = "standard output", False

    def __init__(self, id: str) -> None:
        self.id = id

    def send(self, events: Sequence[str]) -> None:
        with writing(self.name):
            write_whole(sys.stdout, "".join(event + "\n" for event in events))


class Webhook(Receiver):
    """Posts JSON with a `text` and the `events`. Only a status of 2xx counts as delivery."""

    def __init__(self, url: str, label: str) -> None:
        try:
            parts = urlsplit(url)
            user, _, host = parts.netloc.rpartition("@")
            # A password with a slash in it would be taken for the host, and shown.
            if not parts.hostname or parts.port == 0 or re.search(r"\s", url):
                raise ValueError
            host.encode("idna")
        except ValueError:
            raise UsageError(
                f"{label} is not a valid address; write https://HOST/PATH, "
                "with %XX for spaces and for the signs in a password"
            ) from None
        self.id, self.name = _receiver_id(url), f"{label} ({parts.scheme}://{parts.hostname})"
        path, query = (quote(part, safe="%/:?=&;,@+$!*'()") for part in (parts.path, parts.query))
        self._url = parts._replace(netloc=host, path=path, query=query).geturl()
        self._headers = {"Content-Type": "application/json", "User-Agent": "probstream"}
        if user:
            login = unquote(user if ":" in user else f"{user}:").encode()
            self._headers["Authorization"] = f"Basic {base64.b64encode(login).decode()}"

    def send(self, events: Sequence[str]) -> None:
        body = f'{{"text": {json_text(_text_of(events))}, "events": [{", ".join(events)}]}}'
        request = urllib.request.Request(self._url, body.encode(), self._headers)
        try:
            urllib.request.build_opener(_NoRedirects).open(request, timeout=TIMEOUT).close()
        except urllib.error.HTTPError as error:
            error.close()
            raise DeliveryFailed(f"it answered with status {error.code}") from None
        except (OSError, HTTPException, ValueError) as error:
            cause = getattr(error, "reason", error)
            raise DeliveryFailed(getattr(cause, "strerror", None) or type(cause).__name__) from None


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """Makes a redirect fail the request."""

    def redirect_request(self, *args: Any, **kwargs: Any) -> None:
        """A redirect is followed without the body, which would lose the events."""


class AppriseService(Receiver):
    """Sends the text of a message to a chat, mail or paging service, through Apprise."""

    def __init__(self, url: str, label: str, scheme: str) -> None:
        self.id, self.name = _receiver_id(url), f"{label} ({scheme}://)"
        try:
            import apprise
        except ImportError:
            raise UsageError(
                f"{self.name} needs Apprise; install the `notify` extra, "
                'with `pip install ".[notify]"` in a checkout of probstream'
            ) from None
        logging.getLogger("apprise").disabled = True  # Its messages quote URLs.
        service = apprise.Apprise.instantiate(url)
        if service is None:
            raise UsageError(
                f"Apprise cannot use {self.name}; see its documentation of that scheme"
            )
        self._apprise = apprise.Apprise(service)

    def send(self, events: Sequence[str]) -> None:
        # As plain text, it is escaped for the services that take HTML.
        if not self._apprise.notify(_text_of(events), title="probstream", body_format="text"):
            raise DeliveryFailed("Apprise could not send the message")


def receivers_of(urls: Sequence[str]) -> list[Receiver]:
    """A receiver for each different URL of `--notify`."""
    receivers: list[Receiver] = []
    for url in dict.fromkeys(urls):
        label = f"--notify {urls.index(url) + 1}" if len(urls) > 1 else "--notify"
        if not (match := _SCHEME.match(url)):
            raise UsageError(f"{label} is not a URL; write https://... or one such as slack://...")
        scheme = match[1].lower()
        is_webhook = scheme in ("http", "https")
        receivers.append(Webhook(url, label) if is_webhook else AppriseService(url, label, scheme))
    return receivers


def _text_of(events: Sequence[str]) -> str:
    return message_text([json.loads(event) for event in events])


def _receiver_id(url: str) -> str:
    """A slow hash of the URL, so that a weak password cannot be tried out against the store."""
    secret = url.encode(errors="surrogatepass")
    return hashlib.pbkdf2_hmac("sha256", secret, b"probstream", 50_000, 16).hex()
