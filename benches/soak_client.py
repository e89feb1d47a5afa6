"""A soak's requests, and the tally of their outcomes."""

import collections
import hashlib
import http.client
import threading
from collections.abc import Collection

counts = collections.Counter[str]()
faults: list[str] = []


def vouch(body: bytes) -> dict[str, str]:
    """The header that tells the upstream to expect this body, once."""
    return {"X-Case": hashlib.sha256(body).hexdigest()}


def note(case: str, status: int, allowed: Collection[int]) -> None:
    counts[f"{case}: {status}"] += 1
    if status not in allowed:
        faults.append(f"{case} got {status}")


class Client(threading.local):
    """Each thread keeps a connection of its own."""

    def __init__(self, port: int) -> None:
        self.connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)

    def expect(
        self,
        case: str,
        allowed: Collection[int],
        path: str,
        headers: dict[str, str],
        body: bytes | None = None,
    ) -> http.client.HTTPMessage:
        method = "GET" if body is None else "POST"
        self.connection.request(method, path, body, {"Host": "gateway", "X-Case": case} | headers)
        response = self.connection.getresponse()
        response.read()
        note(case, response.status, allowed)
        return response.headers
