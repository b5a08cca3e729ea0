"""HTTP with limits on time and size.

It follows no redirect and uses no proxy, so a credential goes only where it was sent.
"""

import http.client
import json
import socket
import ssl
import threading
import urllib.parse
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ._errors import BadAnswer, InvalidRequest, Unavailable, refusal

_MAX_ANSWER_BYTES = 64 << 20


@dataclass(frozen=True)
class Answer:
    body: bytes = field(repr=False)
    etag: str = ""

    def json(self, *required: str) -> dict[str, Any]:
        """Returns the body as a JSON object, which must have the required fields."""
        decoded = decode(self.body)
        if not decoded or any(name not in decoded for name in required):
            raise BadAnswer("the answer is not as Vouchsafe gives it")
        return decoded


def decode(text: bytes) -> dict[str, Any]:
    """Returns the JSON object in the text, or an empty one if the text is anything else."""
    try:
        decoded = json.loads(text)
    except (ValueError, RecursionError):
        return {}
    return decoded if isinstance(decoded, dict) else {}


class _UnixConnection(http.client.HTTPConnection):
    def __init__(self, path: str, timeout: float) -> None:
        super().__init__("agent", timeout=timeout)
        self._path = path

    def connect(self) -> None:
        self.sock = socket.socket(socket.AF_UNIX)
        self.sock.settimeout(self.timeout)
        self.sock.connect(self._path)


def _is_server_url(parts: urllib.parse.SplitResult) -> bool:
    """Refuses a user name too, because error messages show the URL. Raises ValueError for a malformed port."""
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
        return False
    return not parts.query and parts.username is None


def _encode_body(body: object) -> bytes | None:
    if body is None or isinstance(body, bytes):
        return body
    try:
        return json.dumps(body, allow_nan=False).encode()
    except (TypeError, ValueError) as cause:
        raise InvalidRequest(f"the request is not JSON: {cause}") from None


class Endpoint:
    """One server. It may be used from several threads."""

    def __init__(
        self, url: str, *, ca_file: str | None = None, timeout: float = 30, unix_socket: str | None = None
    ) -> None:
        try:
            self._parts = urllib.parse.urlsplit(url.strip().rstrip("/"))
            usable = _is_server_url(self._parts)
        except ValueError:
            usable = False
        if not usable or timeout <= 0:
            raise InvalidRequest(
                "the URL must be like https://host:port, with or without a path, and the time limit above zero"
            )
        try:
            self._tls = ssl.create_default_context(cafile=ca_file) if self._parts.scheme == "https" else None
        except OSError as cause:
            raise InvalidRequest(f"ca_file cannot be read: {cause}") from None
        self.url = self._parts.geturl()
        self._timeout = timeout
        self._unix_socket = unix_socket

    def _connection(self) -> http.client.HTTPConnection:
        if self._unix_socket:
            return _UnixConnection(self._unix_socket, self._timeout)
        if self._tls:
            return http.client.HTTPSConnection(self._parts.netloc, timeout=self._timeout, context=self._tls)
        return http.client.HTTPConnection(self._parts.netloc, timeout=self._timeout)

    def call(self, method: str, path: str, body: object = None, headers: Mapping[str, str] | None = None) -> Answer:
        """Sends bytes as they are, and anything else but None as JSON. Raises for any answer but a success."""
        sent = {"Content-Type": "application/json", **(headers or {})}
        # This prevents header injection. http.client would refuse too, but its error would show the credential.
        if not all(value.isascii() and value.isprintable() for value in sent.values()):
            raise InvalidRequest("a credential or an ETag holds a character that no header can")
        data = _encode_body(body)
        try:
            status, answer = self._exchange(method, self._parts.path + path, data, sent)
        except (OSError, http.client.HTTPException) as cause:
            raise Unavailable(f"{self._unix_socket or self.url} gave no answer: {cause}") from None
        if status // 100 != 2:
            raise refusal(status, decode(answer.body))
        return answer

    def _exchange(self, method: str, path: str, data: bytes | None, headers: Mapping[str, str]) -> tuple[int, Answer]:
        connection = self._connection()
        connection.connect()
        sock = connection.sock
        timed_out = threading.Event()

        def give_up() -> None:
            timed_out.set()
            try:
                socket.socket.shutdown(sock, socket.SHUT_RDWR)
            except OSError:
                pass  # the answer has just come

        # The socket's own limit is for each read, and a peer that trickles would never meet it.
        watchdog = threading.Timer(self._timeout, give_up)
        watchdog.daemon = True
        watchdog.start()
        try:
            connection.request(method, path, data, headers)
            with connection.getresponse() as response:
                content = response.read(_MAX_ANSWER_BYTES + 1)
                if len(content) > _MAX_ANSWER_BYTES:
                    raise BadAnswer("the answer is larger than 64 MiB")
                # response.length is what the peer has promised and not sent.
                if response.length or timed_out.is_set():
                    raise ConnectionError("the answer was cut short")
                return response.status, Answer(content, response.getheader("ETag") or "")
        except (OSError, http.client.HTTPException):
            if timed_out.is_set():
                raise TimeoutError("timed out") from None
            raise
        finally:
            watchdog.cancel()
            connection.close()
