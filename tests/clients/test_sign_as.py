"""Routes that sign what they forward, against verifiers that we did not write."""

import base64
import hashlib
import hmac
import json
import os
import re
import socket
import threading

import autograph
import flask
import jwt
import mohawk
import pytest
import requests
import standardwebhooks
from Crypto.PublicKey import ECC
from Crypto.Signature import eddsa
from harness import ROOT, Handler, Upstream, cli, eventually, run
from http_message_signatures import HTTPMessageVerifier, MappingKeyResolver, algorithms
from httpsig.verify import HeaderVerifier
from requests_hawk import HawkAuth
from test_shaarli import SECRET as SHAARLI_SECRET
from test_shaarli import shaarli as shaarli
from werkzeug.serving import make_server

KEY = "the-upstreams-key-0123456789abcdef"
CALLER = "the-callers-key-0123456789abcdef"
HAWK = f"scheme = 'hawk', id = 'gateway', secret = '{KEY}'"
BEARER = f"scheme = 'bearer', secret = '{KEY}'"
LINK = f"scheme = 'signed-url', secret = '{KEY}'"


def route(url, sign_as, options="", auth="anonymous", path="/"):
    return f"""
        [[route]]
        path = '{path}'
        auth = {json.dumps(auth)}
        upstream = {json.dumps(url)}
        sign_as = {{ {sign_as} }}
        {options}
    """


def mohawk_accepts(method, seen):
    """Returns the fields of the header, or raises."""
    target, headers, body = seen
    (header,) = headers.get_all("Authorization")
    return mohawk.Receiver(
        lambda name: {"id": name, "key": KEY, "algorithm": "sha256"},
        header,
        f"http://{headers['Host']}{target}",
        method,
        content=body,
        content_type=headers.get("Content-Type", ""),
        seen_nonce=lambda *_: False,
    ).parsed_header


def documented(index):
    page = (ROOT / "docs/sign-as.md").read_text()
    text = re.findall(r"```toml\n(.*?)```", page, re.DOTALL)[index]
    return text.split('8080"', 1)[1]


def test_mohawk_accepts_the_request_as_each_endpoint_gets_it(start, upstream):
    with Upstream() as other:
        urls = [f"{upstream.url}/base", f"{other.url}/elsewhere"]
        options = "replace_prefix = '/v2'"
        gateway = start(route(urls, f"{HAWK}, ext = 'from the gateway'", options, path="/api"))
        large = os.urandom(700_000)
        bodies = [b"", b"small", large, iter([large, b"end"])]
        for body in bodies:
            headers = {"Content-Type": "text/plain; charset=utf-8", "Host": "caller.example"}
            url = f"{gateway.url}/api/a%20b?c=d+e&f"
            assert requests.post(url, body, headers=headers).status_code == 200
        other.shutdown()
    seen = upstream.seen + other.seen
    assert {(target, "http://" + headers["Host"]) for target, headers, _ in seen} == {
        ("/base/v2/a%20b?c=d+e&f", upstream.url),
        ("/elsewhere/v2/a%20b?c=d+e&f", other.url),
    }
    assert {body for *_, body in seen} == {b"", b"small", large, large + b"end"}
    fields = [mohawk_accepts("POST", one) for one in seen]
    assert {(one["id"], one["ext"]) for one in fields} == {("gateway", "from the gateway")}
    assert len({one["nonce"] for one in fields}) == len(bodies)
    assert not any("X-Forwarded-Host" in headers for _, headers, _ in seen)
    with pytest.raises(mohawk.exc.MisComputedContentHash):
        mohawk_accepts("POST", (*next(one for one in seen if one[2])[:2], b"changed"))


def test_the_host_of_set_headers_is_signed(start, upstream):
    gateway = start(route(upstream.url, HAWK, "set_headers.Host = 'api.example.com:8443'"))
    requests.get(gateway.url + "?a")
    assert upstream.seen[0][1].get_all("Host") == ["api.example.com:8443"]
    mohawk_accepts("GET", upstream.seen[0])


def test_a_request_that_is_sent_again_has_a_new_nonce(start, upstream):
    class Forgetful(Handler):
        """Closes a connection when it gets a second request."""

        is_used = False

        def do_GET(self):
            if self.is_used:
                self.server.seen.append((self.path, self.headers, b""))
                self.close_connection = True
            else:
                self.is_used = True
                self.answer()

    upstream.RequestHandlerClass = Forgetful
    gateway, sent = start("[server]\nthreads = 1" + route(upstream.url, HAWK)), 0
    with requests.Session() as session:
        while len(upstream.seen) == sent:
            assert session.get(gateway.url).status_code == 200 and sent < 100
            sent += 1
    assert len({mohawk_accepts("GET", one)["nonce"] for one in upstream.seen}) == sent + 1


@pytest.mark.parametrize(
    ("kind", "algorithm"),
    [
        ("secret", algorithms.HMAC_SHA256),
        ("ed25519", algorithms.ED25519),
        ("p384", algorithms.ECDSA_P384_SHA384),
        ("rsa", algorithms.RSA_V1_5_SHA256),
    ],
)
def test_http_message_signatures_verifies(kind, algorithm, tmp_path, start, upstream):
    files = cli(tmp_path, "keygen", kind, "gateway").stdout.split()
    key = f"secret.file = '{files[0]}'" if kind == "secret" else f"key = '{files[0]}'"
    sign_as = (
        f"scheme = 'http-signature', id = 'gateway', {key}, algorithm = '{algorithm.algorithm_id}'"
        ", headers = ['X-Auth-Subject', 'X-Note-*']"
    )
    source = f"[auth.a]\nscheme = 'bearer'\ntokens.alice = '{CALLER}'"
    gateway = start(source + route(upstream.url, sign_as, "set_headers.X-Tenant = 'one'", "a"))
    chosen = {
        "Authorization": f"Bearer {CALLER}",
        "Content-Type": "text/plain",
        "X-Note-A": "listed",
        "X-Admin": "not listed",
        "X-Tenant": "two",
        "Content-Digest": "sha-256=:AAAA:",
        "Content_Digest": "sha-256=:AAAA:",
        "Signature-Input": 'mine=("@method");keyid="x"',
        "Signature": "mine=:AAAA:",
    }
    assert requests.put(f"{gateway.url}/a?b=c", b"body", headers=chosen).text == "alice"

    ((target, headers, body),) = upstream.seen
    assert "AAAA:" not in str(headers) and CALLER not in str(headers)
    request = requests.Request("PUT", upstream.url + target, dict(headers), data=body).prepare()
    keys = MappingKeyResolver(
        public_keys={"gateway": (tmp_path / files[-1]).read_bytes()}, private_keys={}
    )
    verifier = HTTPMessageVerifier(signature_algorithm=algorithm, key_resolver=keys)
    (result,) = verifier.verify(request, body=body)
    covered = {name.strip('"'): value for name, value in result.covered_components.items()}
    assert {name: value for name, value in covered.items() if name[0] != "@"} == {
        "content-type": "text/plain",
        "content-digest": f"sha-256=:{base64.b64encode(hashlib.sha256(body).digest()).decode()}:",
        "x-note-a": "listed",
        "x-tenant": "one",
        "x-auth-subject": "alice",
    }
    assert headers["X-Admin"] == "not listed"
    respelled = requests.get(gateway.url, headers=chosen | {"X_Note_A": "other"})
    assert gateway.verdict(respelled) == (400, "bad_request")


@pytest.mark.parametrize("kind", ["secret", "rsa"])
def test_httpsig_verifies_cavage(kind, tmp_path, start, upstream):
    files = cli(tmp_path, "keygen", kind, "gateway").stdout.split()
    key = f"secret.file = '{files[0]}'" if kind == "secret" else f"key = '{files[0]}'"
    sign_as = f"scheme = 'cavage', id = 'gateway', {key}"
    gateway = start(route(f"{upstream.url}/base", sign_as))
    chosen = dict.fromkeys(["Date", "X-Date", "Digest", "X-Nonce", "Signature"], "mine")
    requests.post(f"{gateway.url}/a?b=c", b"body", headers=chosen).raise_for_status()
    ((target, headers, body),) = upstream.seen
    assert "mine" not in headers.values() and target == "/base/a?b=c"
    assert (
        headers["Digest"] == f"SHA-256={base64.b64encode(hashlib.sha256(body).digest()).decode()}"
    )
    public = (tmp_path / files[-1]).read_text()
    covered = ["(request-target)", "host", "date", "digest"]
    for path, passes in [(target, True), ("/a?b=c", False)]:
        assert HeaderVerifier(dict(headers), public, covered, "POST", path).verify() == passes


def test_webhooks_with_a_private_key_or_a_custom_format(tmp_path, start, upstream):
    cli(tmp_path, "keygen", "ed25519", "gateway")
    layout = "header = 'X-Sum', prefix = 'v1=', signed = '{target}:{header:X-Kind}:{body}'"
    custom = f"format = 'custom', secret = '{KEY}', custom = {{ {layout} }}"
    gateway = start(
        route(upstream.url, "scheme = 'webhook', format = 'discord', key = 'gateway.key'")
        + route(upstream.url, f"scheme = 'webhook', {custom}", path="/custom")
    )
    for path in ["/", "/custom"]:
        requests.post(gateway.url + path, b"{}", headers={"X-Kind": "a", "X-Sum": "mine"})
    discord, custom = (headers for _, headers, _ in upstream.seen)
    verifier = eddsa.new(ECC.import_key((tmp_path / "gateway.pub").read_text()), "rfc8032")
    signature = bytes.fromhex(discord["X-Signature-Ed25519"])
    verifier.verify(discord["X-Signature-Timestamp"].encode() + b"{}", signature)
    expected = hmac.new(KEY.encode(), b"/custom:a:{}", "sha256").hexdigest()
    assert custom.get_all("X-Sum") == [f"v1={expected}"]


def test_tokens_passwords_and_webhooks(tmp_path, start, upstream):
    cli(tmp_path, "keygen", "rsa", "gateway")
    claims = "claims = { aud = ['a', 'b'], iss = 'us', level = 3, admin = false }"
    hook = "whsec_" + base64.b64encode(KEY.encode()).decode()
    signers = {
        "jwt": f"scheme = 'jwt', key = 'gateway.key', id = 'g', kid = 'k', lifetime = 60, {claims}",
        "bearer": f"{BEARER}, header = 'X-API-Key'",
        "basic": f"scheme = 'basic', id = 'gateway', secret = '{KEY}'",
        "webhook": f"scheme = 'webhook', format = 'standard', secret = '{hook}'",
    }
    gateway = start("".join(route(upstream.url, it, path=f"/{at}") for at, it in signers.items()))
    chosen = {"Authorization": "Basic bWluZQ==", "X_API_Key": "mine", "Webhook-Id": "mine"}
    for name in signers:
        requests.post(f"{gateway.url}/{name}", b"{}", headers=chosen).raise_for_status()
    token, bearer, basic, webhook = (headers for _, headers, _ in upstream.seen)

    token = token["Authorization"].removeprefix("Bearer ")
    read = jwt.decode(token, (tmp_path / "gateway.pub").read_text(), ["RS256"], audience="b")
    assert read.pop("exp") - read.pop("iat") == 60
    assert read == {"sub": "g", "aud": ["a", "b"], "iss": "us", "level": 3, "admin": False}
    assert jwt.get_unverified_header(token)["kid"] == "k"
    assert bearer.get_all("X-API-Key") == [KEY]
    assert "Authorization" not in bearer and "X_API_Key" not in bearer
    pair = base64.b64encode(f"gateway:{KEY}".encode()).decode()
    assert basic.get_all("Authorization") == [f"Basic {pair}"]
    assert standardwebhooks.Webhook(hook).verify(b"{}", dict(webhook)) == {}
    assert "mine" not in webhook.get_all("Webhook-Id")


def test_the_documented_token_reaches_the_real_shaarli(start, shaarli, monkeypatch):
    monkeypatch.setenv("ALICE_TOKEN", CALLER)
    monkeypatch.setenv("UPSTREAM_KEY", SHAARLI_SECRET)
    gateway = start(documented(1).replace("http://127.0.0.1:3000", shaarli))
    url, alice = f"{gateway.url}/api/v1/links", {"Authorization": f"Bearer {CALLER}"}
    link = {"url": "https://example.com/", "title": "A page", "private": True}
    created = requests.post(url, json=link, headers=alice)
    assert created.status_code == 201
    assert requests.get(f"{url}/{created.json()['id']}", headers=alice).json()["title"] == "A page"
    assert gateway.verdict(requests.get(url)) == (401, "no_credential")
    assert requests.get(f"{shaarli}/api/v1/links", headers=alice).status_code == 401


def test_the_documented_curl_calls_the_signing_service(tmp_path, start, monkeypatch):
    autograph.make_key(tmp_path, "rsa")
    signer = f"type = 'genericrsa'\nprivate_key = '{tmp_path}/rsa.key'\nmode = 'pkcs15'"
    text = autograph.config(app=signer + "\nhash = 'sha256'")
    service = start(text.replace("require_payload_hash = false", ""), tmp_path / "service")
    monkeypatch.setenv("UPSTREAM_KEY", autograph.KEY)
    gateway = start(documented(0).replace("https://autograph.example.com", service.url))
    assert "warning" not in gateway.messages()
    (command,) = re.findall(r"```sh\n(curl .*?)\n", (ROOT / "docs/sign-as.md").read_text())
    answer = run("sh", "-c", command.replace("8080", str(gateway.port))).stdout
    (tmp_path / "signature").write_bytes(base64.b64decode(json.loads(answer)[0]["signature"]))
    check = "dgst -sha256 -verify rsa.pub -signature signature"
    autograph.openssl(tmp_path, check, input=b"sign these bytes")


def test_curl_sends_files_to_the_exchange_service(tmp_path, start):
    cli(tmp_path, "keygen", "dsa", "north")
    cli(tmp_path, "keygen", "keyczar", "south")
    text = (ROOT / "config/baltrad-exchange.toml").read_text().split('8080"', 1)[1]
    service = start(re.sub(r'"(\w+\.pub)"', r'"../\1"', text), tmp_path / "service")
    north = "scheme = 'exchange-crypto', id = 'north', key = 'north.key'"
    south = "scheme = 'exchange-keyczar', id = 'south', key = 'south.priv'"
    gateway = start(route(service.url, north) + route(service.url, south, path="/BaltradDex"))
    # The service would refuse this date, this digest and a second use of this id.
    chosen = ["-HDate: 20010101000000", "-HMessage-Id: mine", f"-HContent-MD5: {'0' * 32}"]
    sent = set()
    for path in ["/file/", "/file/", "/BaltradDex/post_file.htm"]:
        sent.add(content := os.urandom(300_000))
        upload = ["--data-binary", "@-", "-HContent-Type: application/x-hdf5"]
        run("curl", "--fail", *upload, *chosen, gateway.url + path, input=content)
    inbox = tmp_path / "service/inbox"
    eventually(lambda: {path.read_bytes() for path in inbox.glob("[!.]*")} == sent, "the files")


SOURCES = {
    "hawk": f"scheme = 'hawk'\nkeys.alice = '{CALLER}'\nbewit = true",
    "signature": f"scheme = 'http-signature'\nkeys.alice = '{CALLER}'",
    "cavage": f"scheme = 'cavage'\nkeys.alice = '{CALLER}'",
    "link": f"scheme = 'signed-url'\nsecret = '{CALLER}'",
    "hook": f"scheme = 'webhook'\nformat = 'github'\nsecret = '{CALLER}'",
    "token": f"""scheme = 'bearer'\ntokens.alice = '{CALLER}'
        header = 'X-Token'\ncookie = 'token'\nquery = 'api_key'""",
}


def test_the_callers_credential_stays_behind(tmp_path, start, upstream):
    sign_as = f"{BEARER}, header = 'X-Upstream-Key'"
    gateway = start(
        "".join(
            f"[auth.{name}]\n{keys}" + route(upstream.url, sign_as, "", name, f"/{name}")
            for name, keys in SOURCES.items()
        )
    )
    for call in ["hawk", "hawk --bewit", "signature", "cavage", "link", "hook -dx"]:
        name, *options = call.split()
        cli(tmp_path, "request", f"{gateway.url}/{name}?z=1&a=%2F", *options)
        target, headers, _ = upstream.seen.pop()
        assert target == f"/{name}?z=1&a=%2F" and headers["X-Upstream-Key"] == KEY
        assert not re.search("signature|authorization", " ".join(headers), re.IGNORECASE)

    everywhere = {"X-Token": CALLER, "X_Token": CALLER, "Cookie": f"a=1; token={CALLER}; b=2"}
    query = f"api_key={CALLER}&expires=5&api.key[]={CALLER}&b=2;access_token={CALLER}"
    requests.get(f"{gateway.url}/token?{query}", headers=everywhere).raise_for_status()
    target, headers, _ = upstream.seen.pop()
    assert (target, headers["Cookie"]) == ("/token?expires=5&b=2", "a=1; b=2")
    assert CALLER not in str(headers)


def test_a_caller_cannot_choose_when_a_signed_url_expires(tmp_path, start, upstream):
    source = f"[auth.a]\nscheme = 'signed-url'\nsecret = '{KEY}'\nsign_path = true\n"
    verifier = start(source + "max_lifetime = '6m'" + upstream.route("a"), tmp_path / "verifier")
    gateway = start(route(verifier.url, f"{LINK}, sign_path = true"))
    requests.get(f"{gateway.url}/a?%65xpires=9999999999&b=c&signature=x").raise_for_status()
    assert re.fullmatch(r"/a\?b=c&expires=\d+&signature=[\w-]{43}", upstream.seen[0][0])
    assert gateway.verdict(requests.get(f"{gateway.url}/?a=1&a=2")) == (400, "bad_request")


class Talkative(Handler):
    """Redirects, and repeats the request's credential wherever it can."""

    def do_GET(self):
        self.server.seen.append((self.path, self.headers, b""))
        line = self.headers["Authorization"] or self.headers["X-Gitlab-Token"] or self.path
        credential = line.split(" ", 1)[-1]
        self.send_response(302)
        self.send_header("Location", f"http://{self.headers['Host']}/moved{self.path}")
        self.send_header("Refresh", f"0; url=/login?next={requests.utils.quote(credential)}")
        self.send_header("WWW-Authenticate", "Basic")
        self.send_header("Server-Authorization", 'Hawk mac="AAAA"')
        self.send_header("X-Harmless", "stays")
        self.send_header("Content-Length", 0)
        self.end_headers()


def test_the_credential_does_not_come_back(start, upstream):
    upstream.RequestHandlerClass = Talkative
    source = f"[auth.a]\nscheme = 'hawk'\nkeys.alice = '{CALLER}'\nsign_responses = true"
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        down = f"http://127.0.0.1:{closed.getsockname()[1]}"
        gateway = start(
            source
            + route(upstream.url, BEARER, auth="a", path="/token")
            + route(upstream.url, LINK, path="/link")
            + route(upstream.url, f"scheme='webhook', format='gitlab', secret='{KEY}'", path="/ci")
            + route(down, BEARER, "debug = true", path="/down")
        )
        failed = requests.get(f"{gateway.url}/down")
    assert gateway.verdict(failed) == (502, "upstream_unreachable") and KEY not in failed.text

    alice = HawkAuth(id="alice", key=CALLER, always_hash_content=False)
    for target, auth in [("/token", alice), ("/link", None), ("/link?a=b", None), ("/ci", None)]:
        response = requests.get(gateway.url + target, auth=auth, allow_redirects=False)
        assert response.headers["Location"] == f"{gateway.url}/moved{target}"
        assert response.headers["X-Harmless"] == "stays"
        assert not {"Refresh", "WWW-Authenticate"} & set(response.headers)
        assert 'mac="AAAA"' not in str(response.headers)
    assert len(upstream.seen) == 4
    traced = requests.request("TRACE", f"{gateway.url}/link")
    assert gateway.verdict(traced) == (405, "method_not_allowed") and len(upstream.seen) == 4
    assert not re.search(f"{KEY}|signature=", gateway.messages() + json.dumps(gateway.log()))


def test_a_webhooks_signature_does_not_come_back_under_any_name(start, upstream):
    class Echo(Handler):
        def end_headers(self):
            for name in ["X-Shopify-Hmac-Sha256", "X-Mac", "Content-Type"]:
                self.send_header(f"Got-{name}", self.headers.get(name, "nothing"))
            super().end_headers()

    upstream.RequestHandlerClass = Echo
    webhook = f"scheme = 'webhook', secret = '{KEY}'"
    gateway = start(
        route(upstream.url, f"{webhook}, format = 'shopify'", path="/shop")
        + route(upstream.url, f"{webhook}, format = 'custom', custom.header = 'X-Mac'")
    )
    for path, name in [("/shop", "X-Shopify-Hmac-Sha256"), ("/", "X-Mac")]:
        response = requests.post(gateway.url + path, json={})
        assert response.headers["Got-Content-Type"] == "application/json"
        assert upstream.seen[-1][1][name] not in str(response.headers)


def test_the_body_of_a_redirect_does_not_give_a_signed_url_away(start):
    app = flask.Flask("folders")
    app.add_url_rule("/<name>/", "folder", lambda name: name)
    server = make_server("127.0.0.1", 0, app, threaded=True)
    threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
    try:
        url = f"http://127.0.0.1:{server.server_port}"
        gateway = start(route(url, LINK, path="/link") + route(url, BEARER, path="/token"))
        with requests.Session() as session:
            moved = session.get(f"{gateway.url}/link", allow_redirects=False)
            assert (moved.status_code, moved.text) == (308, "")
            assert session.get(moved.headers["Location"]).text == "link"
            assert "/token/" in session.get(f"{gateway.url}/token", allow_redirects=False).text
    finally:
        server.shutdown()


def test_only_a_signed_body_is_held_and_within_its_limit(start, upstream):
    arrived = threading.Event()

    class Early(Handler):
        def do_PUT(self):
            arrived.set()
            self.answer()

    upstream.RequestHandlerClass = Early
    gateway = start(
        route(upstream.url, HAWK, "max_body = '1KiB'", path="/small")
        + route(upstream.url, HAWK, path="/held")
        + route(upstream.url, BEARER, path="/streamed")
    )
    for body in [b"x" * 1025, iter([b"x" * 1025])]:
        refused = requests.post(f"{gateway.url}/small", body)
        assert gateway.verdict(refused) == (413, "body_too_large")

    def begin(path, length):
        connection = socket.create_connection(("127.0.0.1", gateway.port), 30)
        connection.sendall(f"PUT {path} HTTP/1.1\nHost: a\nContent-Length: {length}\n\n".encode())
        return connection

    with begin("/held", (64 << 20) + 1) as connection:
        assert connection.recv(12) == b"HTTP/1.1 413" and not arrived.is_set()
    with begin("/streamed", 100_000) as connection:
        connection.sendall(b"\0" * 50_000)
        assert arrived.wait(30)
        connection.sendall(b"\0" * 50_000)
        assert connection.recv(12) == b"HTTP/1.1 200"


def test_http2_on_both_sides_and_a_reload_of_the_key(tmp_path, start, upstream):
    source = f"[auth.a]\nscheme = 'hawk'\nkeys.gateway = '{KEY}'\n"
    trusting = "[server]\ntrusted_proxies = '127.0.0.1'\n"
    verifier = start(trusting + source + upstream.route("a"), tmp_path / "verifier")
    gateway = start(route(verifier.url, HAWK, "upstream_protocol = 'http2'"))
    call = ["curl", "-s", "--http2-prior-knowledge", "-dbody", f'{gateway.url}/é?a="b"']
    assert run(*call).stdout == b"gateway"
    gateway.reload(KEY, CALLER)
    assert json.loads(run(*call).stdout)["status"] == 401


def test_a_copy_cannot_carry_the_credential_to_another_route(start, upstream):
    upstream.RequestHandlerClass = type("Dav", (Handler,), {"do_COPY": Handler.answer})
    gateway = start(route(upstream.url, BEARER, path="/shared") + upstream.route("anonymous"))
    for destination, status in [("/shared/b", 200), ("/private/b", 403)]:
        headers = {"Destination": destination}
        response = requests.request("COPY", f"{gateway.url}/shared/a", headers=headers)
        assert response.status_code == status


def check(folder, text, listen="address = '127.0.0.1:8080'"):
    (folder / "countersign.toml").write_text(f"[[listen]]\n{listen}\n{text}")
    result = cli(folder, "check", "--strict", check=False)
    assert KEY not in result.stderr
    return result.stderr if result.returncode else None


def test_check_warns_of_a_route_that_signs_for_anyone(tmp_path):
    url, public = "http://127.0.0.1:3000", "address = '0.0.0.0:8080'"
    source = f"[auth.a]\nscheme = 'bearer'\ntokens.alice = '{CALLER}'"
    assert check(tmp_path, route(url, HAWK)) is None
    assert check(tmp_path, route(url, HAWK, "allow_from = '192.0.2.0/24'"), public) is None
    assert check(tmp_path, source + route(url, HAWK, auth="a"), public) is None
    for text in [
        route(url, HAWK),
        route(url, HAWK, "allow_from = '0.0.0.0/0'"),
        source + route(url, HAWK, auth=["a", "anonymous"]),
    ]:
        assert "signs for anyone who can reach 0.0.0.0:8080" in check(tmp_path, text, public)
    behind = "[server]\ntrusted_proxies = '127.0.0.1'" + route(url, HAWK)
    assert "anyone who can reach the proxy" in check(tmp_path, behind)
    deciding = "address = '127.0.0.1:8080'\nmode = 'forward-auth'"
    assert "sign_as: has no effect under forward auth" in check(
        tmp_path, route(url, HAWK), deciding
    )


def test_check_reports_what_cannot_sign(tmp_path):
    cli(tmp_path, "keygen", "ed25519", "a")
    for sign_as, options, message in [
        (f"scheme = 'hawk', secret = '{KEY}'", "", "give `id`"),
        ("scheme = 'hawk', id = 'a'", "", "add secret = "),
        (f"{HAWK}, algorithm = 'md5'", "", "sha256 and sha1"),
        (f"{HAWK}, tag = 'a'", "", 'has no effect with "hawk"'),
        (f"{HAWK}, key = 'a.key'", "", "takes the place of `secret`"),
        (f"scheme = 'webhook', secret = '{KEY}'", "", "`format`"),
        (f"scheme = 'webhook', format = 'custom', secret = '{KEY}'", "", "`custom` is missing"),
        ("scheme = 'webhook', format = 'gitlab', key = 'a.key'", "", "takes no private key"),
        ("scheme = 'bearer', key = 'a.key'", "", "takes no private key"),
        ("scheme = 'bearer', secret.file = 'a.key'", "", "takes a shared secret"),
        ("scheme = 'jwt', secret.file = 'a.pub'", "", "write it as `key`"),
        ("scheme = 'jwt', key = 'a.pub'", "", "sign_as.key: the key file"),
        ("scheme = 'exchange-crypto', id = 'a', key = 'a.key'", "", "DSA or RSA"),
        ("scheme = 'client-cert'", "", "upstream_tls"),
        (f"{BEARER}, header = 'Host'", "", "manages this header"),
        (HAWK, "set_headers.Authorization = 'a'", "remove it from `set_headers`"),
        (HAWK, "mode = 'shadow'", "would sign for callers who fail"),
    ]:
        assert message in check(tmp_path, route("http://127.0.0.1:3000", sign_as, options))
