"""An issuer that writes its times in milliseconds, which oidc-provider never does."""

import http.server
import json
import threading
import time
from urllib.parse import parse_qs, urlsplit

import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import rsa
from people import Person, route, source
from test_public_key_jwt import call


class Issuer(http.server.BaseHTTPRequestHandler):
    """Gives one document as its metadata, its key set and each of its answers."""

    def do_GET(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.send_response(200)
        self.end_headers()
        self.wfile.write(json.dumps(self.server.document).encode())

    def do_POST(self):
        self.do_GET()

    def log_message(self, *_):
        pass


@pytest.fixture
def issuer():
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Issuer) as server:
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()


def from_now(seconds):
    return int((time.time() + seconds) * 1000)


@pytest.mark.parametrize("stale, reason", [("auth_time", "policy"), ("exp", "expired")])
def test_an_id_tokens_times_count(stale, reason, issuer, start, upstream):
    key = rsa.generate_private_key(65537, 2048)
    endpoints = ["authorization_endpoint", "token_endpoint", "jwks_uri"]
    issuer.document = dict.fromkeys(["issuer", *endpoints], issuer.url)
    issuer.document["keys"] = [json.loads(jwt.algorithms.RSAAlgorithm.to_jwk(key.public_key()))]
    gateway = start(source(issuer.url, 'request_parameters = { max_age = "60" }') + route(upstream))

    def sign_in(code, **times):
        person = Person()
        asked = parse_qs(urlsplit(person.open(gateway.url).headers["Location"]).query)
        claims = {"iss": issuer.url, "aud": "gateway", "sub": "staff", "nonce": asked["nonce"][0]}
        claims |= {"iat": from_now(0), "auth_time": from_now(0), "exp": from_now(600)} | times
        issuer.document |= {"access_token": code, "id_token": jwt.encode(claims, key, "RS256")}
        back = person.open(f"{gateway.url}/oauth2/callback?code={code}&state={asked['state'][0]}")
        return person.open(gateway.url) if back.is_redirect else back

    assert sign_in("first").text == "staff"
    assert gateway.verdict(sign_in("second", **{stale: from_now(-3600)})) == (401, reason)


def test_an_opaque_token_expires(issuer, start, upstream):
    keys = f"url = '{issuer.url}'\nclient_id = 'a'\nclient_secret = '{'ab12' * 8}'"
    gateway = start(f"[auth.a]\nscheme = 'introspection'\n{keys}" + upstream.route("a"))
    for token, left, expected in [("new", 600, (200, None)), ("old", -600, (401, "expired"))]:
        issuer.document = {"active": True, "sub": "app", "exp": from_now(left)}
        assert call(gateway, token) == expected
