"""S3, Google Cloud Storage, Azure and HDFS behind one interface, over Beam's file systems."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from ...errors import UsageError

_BUFFER_BYTES = 1 << 20


class RemoteFileSystem:
    """Any file system that Beam knows. Subclasses work around the faults of particular ones.

    An instance is made from `PipelineOptions` and one URL, and serves that URL's bucket or server.
    """

    dependency: tuple[str, str] | None = None
    """The module that this file system imports, and the extra that installs it."""

    def __init__(self, options: Any, url: str) -> None:
        # Not `FileSystems.get_filesystem`, which takes its options from the whole process.
        from apache_beam.io.filesystem import FileSystem
        from apache_beam.io.filesystems import FileSystems

        systems = {system.scheme(): system for system in FileSystem.get_all_subclasses()}
        if (scheme := FileSystems.get_scheme(url)) is None or scheme not in systems:
            known = ", ".join(f"{name}://" for name in FILE_SYSTEMS)
            raise UsageError(f"cannot read {url}: the file systems are {known}; or pipe it in")
        self._beam: Any = systems[scheme](pipeline_options=options)

    def exists(self, url: str) -> bool:
        return self._beam.exists(url)

    def list_prefix(self, prefix: str) -> Iterator[str]:
        """The files, at any depth, whose URLs begin with a prefix that has no wildcard."""
        (found,) = self._beam.match([f"{prefix}**"])
        return (entry.path for entry in found.metadata_list if not entry.path.endswith("/"))

    def open(self, url: str) -> Any:
        return self._beam.open(url, compression_type="uncompressed")


class _S3(RemoteFileSystem):
    """S3, with a cached client. Beam's file system looks for credentials anew at every call."""

    dependency = "boto3", "probstream[s3]"

    def __init__(self, options: Any, url: str) -> None:
        from apache_beam.io.aws.s3io import S3IO

        environment = frozenset(pair for pair in os.environ.items() if pair[0].startswith("AWS_"))
        # The copy shares the session, and has its own stream.
        self._client = copy.copy(_s3_client(options, url.split("/")[2], environment))
        self._io = S3IO(self._client)

    def exists(self, url: str) -> bool:
        return self._io.exists(url)

    def list_prefix(self, prefix: str) -> Iterator[str]:
        # Beam's own listing stops at a page that is empty, though more may follow it.
        bucket, _, start = prefix.removeprefix("s3://").partition("/")
        paginator = self._client.client.get_paginator("list_objects_v2")
        for page in paginator.paginate(Bucket=bucket, Prefix=start):
            if page.get("IsTruncated") and not page.get("NextContinuationToken"):
                raise OSError("the server cut its listing short, and gave no way to continue it")
            keys = (entry["Key"] for entry in page.get("Contents", ()))
            yield from (f"s3://{bucket}/{key}" for key in keys if not key.endswith("/"))

    def open(self, url: str) -> Any:
        return self._io.open(url, read_buffer_size=_BUFFER_BYTES)


class _Google(RemoteFileSystem):
    """Google Cloud Storage, for which Beam's file system serves as it is."""

    dependency = "google.cloud.storage", "apache-beam[gcp]"


class _Azure(RemoteFileSystem):
    """Azure Blob Storage, with a check that the credentials are for the URL's account."""

    dependency = "azure.storage.blob", "apache-beam[azure]"

    def __init__(self, options: Any, url: str) -> None:
        super().__init__(options, url)
        try:
            self._client = self._beam._blobstorageIO().client
        except ValueError as error:
            raise UsageError(
                f"cannot read {url}: {error} Set AZURE_STORAGE_CONNECTION_STRING, or give "
                "--blob_service_endpoint"
            ) from None
        # Beam ignores the URL's account. An endpoint under the user's own domain has no name.
        account = self._client.account_name
        if account and account != url.split("/")[2]:
            raise UsageError(
                f"cannot read {url}: the connection string or endpoint is for the account "
                f"{account}; change one or the other"
            )

    def exists(self, url: str) -> bool:
        # Beam's `exists` raises for a blob that is not there.
        container, _, blob = url.split("/", 3)[3].partition("/")
        return bool(blob) and self._client.get_blob_client(container, blob).exists()


class _Hdfs(RemoteFileSystem):
    """HDFS over WebHDFS. Beam's own listing has one level, and shows a folder as an empty file."""

    dependency = "hdfs", "apache-beam[hadoop]"

    def __init__(self, options: Any, url: str) -> None:
        from apache_beam.options.pipeline_options import HadoopFileSystemOptions

        given = options.view_as(HadoopFileSystemOptions)
        if None in (given.hdfs_host, given.hdfs_port, given.hdfs_user):
            raise UsageError(
                f"reading {url} needs --hdfs_host, --hdfs_port and --hdfs_user, for WebHDFS"
            )
        _, _, first, *rest = url.split("/")
        if ":" in first and not given.hdfs_full_urls:  # No folder's name holds a colon.
            raise UsageError(
                f"cannot read {url}: --hdfs_host and --hdfs_port name the server; "
                f"write hdfs:///{'/'.join(rest)}"
            )
        super().__init__(options, url)
        self._client = self._beam._hdfs_client

    def exists(self, url: str) -> bool:
        return self._type(url) == "FILE"

    def list_prefix(self, prefix: str) -> Iterator[str]:
        folder, _, start = prefix.rpartition("/")
        if self._type(f"{folder}/") == "DIRECTORY":
            yield from self._walk(f"{folder}/", start)

    def open(self, url: str) -> Any:
        return super().open(_beam_url(url))

    def _walk(self, folder: str, start: str = "") -> Iterator[str]:
        """The files under a folder, in those of its entries whose names begin with `start`."""
        from hdfs import HdfsError

        for name, status in self._client.list(self._path(folder), status=True):
            if not name.startswith(start):
                continue
            if status["type"] != "DIRECTORY":
                yield folder + name
                continue
            try:
                yield from self._walk(f"{folder}{name}/")
            except HdfsError as error:
                # Other users' `.staging` and `_temporary` cannot be listed, and hold no data.
                is_hidden = name[0] in "._" and "=" not in name
                if not is_hidden or error.exception != "AccessControlException":
                    raise

    def _type(self, url: str) -> str | None:
        """FILE or DIRECTORY, or None if nothing is there."""
        from hdfs import HdfsError

        try:
            return self._client.status(self._path(url))["type"]
        except HdfsError as error:
            if error.exception == "FileNotFoundException":
                return None
            raise

    def _path(self, url: str) -> str:
        return self._beam._parse_url(_beam_url(url))[1]


FILE_SYSTEMS: dict[str, type[RemoteFileSystem]] = {
    "s3": _S3,
    "gs": _Google,
    "azfs": _Azure,
    "hdfs": _Hdfs,
}


def _beam_url(url: str) -> str:
    """Rewrite Hadoop's `hdfs:///logs` as Beam's `hdfs://logs`."""
    return url.replace("hdfs:///", "hdfs://", 1)


@lru_cache(maxsize=16)
def _s3_client(options: Any, bucket: str, environment: frozenset[tuple[str, str]]) -> Any:
    """A client that has reached the bucket. Without credentials, Beam would retry for minutes.

    `environment` holds the variables that boto3 reads, so that a change in them makes a new client.
    """
    from apache_beam.io.aws.clients.s3.boto3_client import Client
    from botocore.exceptions import ClientError

    client = Client(options)
    try:
        client.client.head_bucket(Bucket=bucket)
    except ClientError as error:  # A user who is refused this may still read objects.
        if error.response["ResponseMetadata"]["HTTPStatusCode"] == 404:
            raise OSError(f"there is no bucket {bucket}") from None
    return client
