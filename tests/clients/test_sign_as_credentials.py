"""With `sign_as`, no credential crosses the gateway in either direction, however it is spelled."""

import requests
from harness import Handler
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


def test_an_escaped_credential_does_not_come_back(start, upstream):
    class Redirecting(Handler):
        def end_headers(self):
            credential = requests.utils.quote(self.headers["Authorization"], safe="")
            self.send_header("Location", f"/login?refused={credential}")
            self.send_header("Content-Location", "/login?refused=a%2Bb")
            super().end_headers()

    upstream.RequestHandlerClass = Redirecting
    secret = "secret = 'the+upstreams/key+0123456789abcde='"
    gateway = start(
        route(upstream.url, f"scheme = 'bearer', {secret}", path="/token")
        + route(upstream.url, f"scheme = 'basic', id = 'gateways', {secret}", path="/password")
    )
    answers = [requests.get(gateway.url + path).headers for path in ["/token", "/password"]]
    assert [headers.get("Location") for headers in answers] == [None, None]
    assert {headers["Content-Location"] for headers in answers} == {"/login?refused=a%2Bb"}
