"""Opaque tokens from oidc-provider, and answers that it would never give."""

import http.server
import json
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import parse_qs

import pytest
import requests
from harness import cli, free_port, run
from provider import INTROSPECTION, SECRET, provider
from test_public_key_jwt import call


@pytest.fixture(scope="module")
def idp(tmp_path_factory):
    with provider(tmp_path_factory.mktemp("idp")) as running:
        yield running


@pytest.fixture
def calls(idp):
    """Counts this test's calls to the introspection endpoint."""
    before = idp.count(INTROSPECTION)
    return lambda: idp.count(INTROSPECTION) - before


class Scripted(http.server.BaseHTTPRequestHandler):
    """Gives each token its status and body from `answers`."""

    def do_POST(self):
        form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
        status, body = self.server.answers[form["token"][0]]
        self.send_response(status)
        self.send_header("Location", "/elsewhere")
        self.end_headers()
        self.wfile.write(body if isinstance(body, bytes) else json.dumps(body).encode())

    def log_message(self, *_):
        pass


def test_an_active_token_is_admitted_and_remembered(idp, calls, tmp_path, start, upstream):
    keys = f"issuer = '{idp.issuer}'\naudience = 'orders'\nclaim_headers.'user.role' = 'X-Role'"
    admin = upstream.route("a", options="claims.'user.role' = 'admin'").replace("'/'", "'/admin'")
    listener = "[admin]\naddress = '127.0.0.1:0'\n"
    gateway = start(
        f"{listener}[auth.a]\n{idp.introspection()}{keys}" + upstream.route("a") + admin
    )
    user, boss = (idp.token("opaque", claims={"user": {"role": it}}) for it in ["user", "admin"])
    with ThreadPoolExecutor(20) as pool:
        assert set(pool.map(lambda _: call(gateway, user), range(60))) == {(200, None)}
    headers = upstream.seen[0][1]
    assert [headers[name] for name in ["X-Auth-Scheme", "X-Auth-Subject", "X-Role"]] == [
        "introspection",
        "app",
        "user",
    ]
    assert call(gateway, user, "/admin") == (403, "insufficient_claims")
    assert call(gateway, boss, "/admin") == (200, None)
    assert calls() == 2
    assert call(gateway, "unknown") == (401, "unknown_key")
    assert call(gateway, "two words") == (401, "malformed_credential") and calls() == 3
    metrics = requests.get(f"{gateway.others[0]}/metrics").text.splitlines()
    assert any('source="a"' in line and "unknown_key" in line for line in metrics)

    for token, outcome in [(user, "admitted as a:app"), ("unknown", "is not active")]:
        curl = ["curl", "-H", f"Authorization: Bearer {token}", gateway.url]
        output = cli(tmp_path, "explain", *curl, check=False).stdout
        assert outcome in output and "issuer_unavailable" not in output
    gateway.reload("'orders'", "'billing'")
    assert call(gateway, user) == (401, "policy")
    assert not any(text in gateway.messages() + str(gateway.log()) for text in [SECRET, user])


def test_the_issuer_never_sees_a_token_that_an_earlier_source_admits(idp, calls, start, upstream):
    key = "ab12" * 8
    sources = f"[auth.key]\nscheme = 'bearer'\ntokens.ci = '{key}'\n[auth.a]\n{idp.introspection()}"
    route = f"\n[[route]]\npath = '/'\nauth = ['key', 'a']\nupstream = '{upstream.url}'\n"
    gateway = start(sources + route + "deny = 'a:app'")
    assert call(gateway, key) == (200, None) and calls() == 0
    assert call(gateway, idp.token("opaque")) == (403, "not_allowed")


def test_an_answer_outlives_neither_exp_nor_cache_for(idp, calls, start, upstream):
    gateway = start(f"[auth.a]\n{idp.introspection()}cache_for = '1h'" + upstream.route("a"))
    brief = idp.token("opaque", lifetime=4)
    assert call(gateway, brief) == (200, None)
    time.sleep(4)
    assert call(gateway, brief) == (401, "expired") and calls() == 1

    for cache_for, wait in [("'1h'", "'1s'"), ("'1s'", "0")]:
        gateway.reload(f"cache_for = {cache_for}", f"cache_for = {wait}")
        token = idp.token("opaque")
        assert call(gateway, token) == (200, None)
        idp.revoke(token)
        time.sleep(0 if wait == "0" else 2.5)
        assert call(gateway, token) == (401, "unknown_key")


def test_strangers_cannot_flood_the_issuer(idp, calls, start, upstream):
    keys = "miss_limit = '20 per hour'\ncache_for = 0\n[server]\ntrusted_proxies = '127.0.0.1'"
    gateway = start(f"[auth.a]\n{idp.introspection()}{keys}" + upstream.route("a"))

    def status(token, host):
        headers = {"Authorization": f"Bearer {token}", "X-Forwarded-For": f"192.0.2.{host}"}
        return requests.get(gateway.url, headers=headers).status_code

    known = idp.token("opaque")
    assert [status(f"guess-{n}", 1) for n in range(30)] == [401] * 5 + [503] * 25
    assert status(known, 2) == 200 and calls() == 6
    assert [status(f"guess-{n}", 10 + n) for n in range(30)] == [401] * 15 + [503] * 15
    # The issuer still hears of a token that has passed, and of a new one from the same address.
    assert status(known, 1) == status(idp.token("opaque"), 2) == 200 and calls() == 23


def test_an_outage_gives_503_and_counts_as_no_failure(tmp_path, start, upstream):
    with provider(tmp_path / "provider") as idp:
        keys = f"[auth.a]\n{idp.introspection('poster')}client_auth = 'post'"
        gateway = start(keys + upstream.route("a", options="failure_limit = '1 per hour'"))
        seen, unseen = idp.token("opaque"), idp.token("opaque")
        gateway.reload("'poster'", "'nobody'")
        assert call(gateway, seen) == (503, "issuer_unavailable")
        assert "check `client_id`" in gateway.entry["detail"]
        gateway.reload("'nobody'", "'poster'")
        assert call(gateway, seen) == (200, None)
    assert {call(gateway, unseen) for _ in range(3)} == {(503, "issuer_unavailable")}
    assert call(gateway, seen) == (200, None)


def test_odd_answers(start, upstream):
    active, outage, policy = {"active": True}, (503, "issuer_unavailable"), (401, "policy")
    cases = [
        (200, {"active": "true", "username": "ada", "exp": "9999999999", "nbf": 0}, (200, None)),
        (200, {"active": "false", "sub": "ada"}, (401, "unknown_key")),
        (200, active | {"exp": 1}, (401, "expired")),
        (200, active | {"exp": "soon"}, policy),
        (200, active | {"nbf": 9999999999}, (401, "not_yet_valid")),
        (200, active | {"token_use": "refresh_token"}, policy),
        (200, active | {"typ": "Refresh"}, policy),
        (200, active | {"token_type": "DPoP"}, policy),
        (200, active | {"cnf": {"jkt": "A" * 43}}, policy),
        (200, active | {"cnf": {"x5t#S256": "A" * 43}}, (401, "bad_certificate")),
        (200, active | {"cnf": {"kid": "1"}}, policy),
        (200, {"sub": "ada"}, outage),
        (200, [active], outage),
        (200, b"<html>", outage),
        (302, active, outage),
        (500, active, outage),
    ]
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Scripted) as issuer:
        issuer.answers = {f"a+b&token={n}": case[:2] for n, case in enumerate(cases)}
        threading.Thread(target=issuer.serve_forever, args=(0.02,), daemon=True).start()
        url = f"url = 'http://127.0.0.1:{issuer.server_port}'"
        keys = f"scheme = 'introspection'\n{url}\nclient_id = 'a'\nclient_secret = '{'ab12' * 8}'"
        gateway = start(f"[auth.a]\n{keys}" + upstream.route("a"))
        for token, (_, body, expected) in zip(issuer.answers, cases, strict=True):
            assert call(gateway, token) == expected, body
        issuer.shutdown()
    assert [headers["X-Auth-Subject"] for _, headers, _ in upstream.seen] == ["ada"]


def test_init_needs_only_the_issuers_values(idp, tmp_path, start, upstream):
    init = ["init", "--scheme", "introspection", "--upstream", upstream.url]
    request = cli(tmp_path, *init, "--listen", f"127.0.0.1:{free_port()}").stdout.splitlines()[-1]
    config = tmp_path / "countersign.toml"
    example = "https://id.example.com/introspect"
    config.write_text(config.read_text().replace(example, idp.issuer + INTROSPECTION))
    (tmp_path / "client.secret").write_text(SECRET)
    start(None)
    environment = os.environ | {"ACCESS_TOKEN": idp.token("opaque")}
    assert run("bash", "-c", request, cwd=tmp_path, env=environment).stdout.startswith(b"app")
