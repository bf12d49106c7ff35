"""An object store's listing goes on past a page that is empty, against small servers."""

import json
import os
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

import pytest

from probstream.pipelines.sources.files.remote import candidates

PAGES = [[], ["in/a.csv", "in/b.csv"], [], ["in/c.csv"]]
NAMES = [name for page in PAGES for name in page]
WHEN = "Mon, 05 Jan 2026 10:00:00 GMT"


def s3_page(names, token):
    entries = "".join(
        f"<Contents><Key>{name}</Key><ETag>e</ETag><Size>1</Size>"
        "<LastModified>2026-01-05T10:00:00Z</LastModified></Contents>"
        for name in names
    )
    return (
        f"<ListBucketResult><KeyCount>{len(names)}</KeyCount>{entries}"
        f"<IsTruncated>{json.dumps(bool(token))}</IsTruncated>"
        f"<NextContinuationToken>{token}</NextContinuationToken></ListBucketResult>"
    )


def azure_page(names, token):
    entries = "".join(
        f"<Blob><Name>{name}</Name><Properties><Last-Modified>{WHEN}</Last-Modified>"
        "<Content-Length>1</Content-Length><BlobType>BlockBlob</BlobType></Properties></Blob>"
        for name in names
    )
    return (
        f'<EnumerationResults ContainerName="logs"><Blobs>{entries}</Blobs>'
        f"<NextMarker>{token}</NextMarker></EnumerationResults>"
    )


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        query = parse_qs(urlsplit(self.path).query)
        number = int((query.get("continuation-token") or query.get("marker") or [0])[0])
        token = number + 1 if number + 1 < len(PAGES) else ""
        self.do_HEAD()
        self.wfile.write(self.server.page(PAGES[number], token).encode())

    def do_HEAD(self):
        self.send_response(200)
        self.send_header("Content-Type", "application/xml")
        self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name in "CONFIG_FILE", "SHARED_CREDENTIALS_FILE":
        monkeypatch.setenv(f"AWS_{name}", os.devnull)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        yield server
        server.shutdown()


def test_s3(server):
    flags = f"--s3_endpoint_url={server.url}", "--s3_access_key_id=a", "--s3_secret_access_key=b"
    server.page = s3_page
    assert candidates("s3://logs/in/*", flags) == [f"s3://logs/{name}" for name in NAMES]
    server.page = lambda names, _: s3_page(names, "").replace("false", "true")
    with pytest.raises(OSError, match="cut its listing short"):
        candidates("s3://logs/in/*", flags)


def test_azure(server, monkeypatch):
    server.page = azure_page
    monkeypatch.setenv(
        "AZURE_STORAGE_CONNECTION_STRING",
        f"AccountName=mine;AccountKey=c2VjcmV0;BlobEndpoint={server.url}/mine",
    )
    assert candidates("azfs://mine/logs/in/*", ()) == [f"azfs://mine/logs/{n}" for n in NAMES]
