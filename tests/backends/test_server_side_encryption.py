"""Every request to a bucket carries the encryption headers that the environment asks for."""

import threading
from base64 import b64encode
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from fountainstore.backends.locations import open_target
from fountainstore.system.files import write_whole
from servers import LOOPBACK, url

KIND, HEADER = "AWS_SERVER_SIDE_ENCRYPTION", "x-amz-server-side-encryption"
KEY = b64encode(bytes(range(32))).decode()


class Recording(BaseHTTPRequestHandler):
    def answer(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.seen.append((self.command, self.headers))
        self.send_response(200 if self.command == "PUT" else 404)
        self.send_header("ETag", '"0"')
        self.send_header("Content-Length", 0)
        self.end_headers()

    def log_message(self, *arguments):
        pass

    do_PUT = do_GET = answer


@pytest.fixture
def server(tmp_path):
    with ThreadingHTTPServer((LOOPBACK, 0), Recording) as server:
        server.seen, server.target = [], open_target(url(server.server_port, "p"), tmp_path, 30)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize(
    ("variables", "header", "value"),
    [
        ({KIND: "AES256"}, HEADER, "AES256"),
        ({KIND: "aws:kms", "AWS_SSE_KMS_KEY_ID": "ours"}, f"{HEADER}-aws-kms-key-id", "ours"),
        ({KIND: "sse-c", "AWS_SSE_CUSTOMER_KEY_BASE64": KEY}, f"{HEADER}-customer-key", KEY),
    ],
)
def test_uploads_of_every_size_ask_for_encryption(server, monkeypatch, variables, header, value):
    for variable in variables.items():
        monkeypatch.setenv(*variable)
    for size in (0, 100, 1 << 20):
        write_whole(server.target.create("a"), bytes(size))
    assert [headers[header] for _, headers in server.seen] == [value] * 3
    with pytest.raises(FileNotFoundError):
        server.target.read("a", 1)
    assert server.seen[-1][1][f"{HEADER}-customer-key"] == (KEY if value == KEY else None)


@pytest.mark.parametrize(
    "variables",
    [
        {"AWS_SSE_KMS_KEY_ID": "ours"},
        {"AWS_SSE_CUSTOMER_KEY_BASE64": KEY},
        {KIND: "kms"},
        {KIND: "sse-c", "AWS_SSE_CUSTOMER_KEY_BASE64": KEY[4:]},
    ],
)
def test_settings_that_would_not_encrypt_as_meant_are_refused(server, monkeypatch, variables):
    for variable in variables.items():
        monkeypatch.setenv(*variable)
    with pytest.raises(OSError, match=r"AWS_S\w+ must be") as raised:
        write_whole(server.target.create("a"), b"private")
    assert not server.seen and KEY[4:] not in str(raised.value)
