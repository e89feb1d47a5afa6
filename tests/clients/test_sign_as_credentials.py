"""With `sign_as`, no credential crosses the gateway in either direction, however it is spelled."""

import requests
from test_sign_as import BEARER, route


def test_an_override_cannot_ask_for_trace(start, upstream):
    gateway = start(route(upstream.url, BEARER))
    for query, headers in [
        ("", {"X-HTTP-Method-Override": "TRACE"}),
        ("", {"X-Method-Override": "track"}),
        ("_method=trace", {}),
    ]:
        response = requests.post(f"{gateway.url}/?{query}", headers=headers)
        assert gateway.verdict(response) == (405, "method_not_allowed")
    assert not upstream.seen
    assert requests.post(f"{gateway.url}/?_method=DELETE").status_code == 200
