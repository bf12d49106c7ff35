"""The few calls of Flink's REST API that a submitter needs."""

import ipaddress
import json
import re
import urllib.request
from http.client import HTTPException
from typing import Any
from urllib.error import HTTPError
from urllib.parse import urlsplit

from ....errors import ProbstreamError, UsageError

_PORT = 8081
_TIMEOUT_SECONDS = 20


class RestError(ProbstreamError):
    """A REST call gave no usable answer. `status` is the HTTP status, if there was one."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status

    @property
    def is_outage(self) -> bool:
        """Whether no JobManager was reached, or none is the leader."""
        return self.status in (None, 502, 503, 504)


class Cluster:
    """A client for the JobManager at `master`, which is the value of `--flink_master`."""

    def __init__(self, master: str) -> None:
        try:
            url = urlsplit(master if "://" in master else f"http://{master}")
            host, port = url.hostname, url.port
            if not host or url.scheme not in ("http", "https") or url.username:
                raise ValueError
        except ValueError:
            raise UsageError(
                f"--flink_master takes HOST:PORT, as in localhost:{_PORT}, not {master!r}"
            ) from None
        self._host = host
        self.address = url.netloc if port else f"{url.netloc}:{_PORT}"
        self.url = f"{url.scheme}://{self.address}"
        # Flink's own client, which submits the job, knows nothing of `http_proxy` either.
        self._opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def call(self, path: str, body: object = None, method: str | None = None) -> Any:
        """GET the path, or POST `body` as JSON, and return the parsed answer."""
        data = None if body is None else json.dumps(body).encode()
        request = urllib.request.Request(self.url + path, data, method=method)
        try:
            with self._opener.open(request, timeout=_TIMEOUT_SECONDS) as answer:
                return json.load(answer)
        except HTTPError as error:
            error.close()
            raise RestError(f"{self.url}{path} answered {error.code}", error.code) from None
        except (OSError, HTTPException) as error:
            cause = getattr(error, "reason", error)
            cause = getattr(cause, "strerror", None) or cause
            raise RestError(f"cannot reach Flink at {self.url}: {cause}") from None
        except ValueError:
            raise RestError(f"{self.url}{path} did not answer in JSON", 200) from None

    def settings(self) -> dict[str, str]:
        return {entry["key"]: entry["value"] for entry in self.call("/jobmanager/config")}

    def taskmanagers(self) -> list[dict[str, Any]]:
        return self.call("/taskmanagers")["taskmanagers"]

    def hosts(self) -> list[str]:
        """The host of each TaskManager."""
        paths = [manager["path"] for manager in self.taskmanagers()]
        return [urlsplit(re.sub(r"^.*://", "//", path)).hostname or "" for path in paths]

    def job_states(self) -> dict[str, str]:
        return {job["id"]: job["status"] for job in self.call("/jobs")["jobs"]}

    def recovers_jobs(self) -> bool:
        """Whether the cluster has high availability, under that setting's name or its older one."""
        settings = self.settings()
        kind = settings.get("high-availability.type") or settings.get("high-availability", "none")
        return kind.lower() != "none"

    def is_local(self) -> bool:
        """Whether the whole cluster runs on this machine, and not behind a forwarded port."""
        hosts = self.hosts()
        return bool(hosts) and all(map(is_loopback, [self._host, *hosts]))


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
