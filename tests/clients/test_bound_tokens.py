"""DPoP and certificate-bound tokens from oidc-provider, with openid-client, curl and nginx."""

import base64
import hashlib
import json
import ssl
import time
import uuid
from pathlib import Path

import jwt
import pytest
import requests
from baltrad import unpadded
from certificates import authority, issue
from cryptography.hazmat.primitives.asymmetric import ec
from harness import cli, free_port, nginx, run
from provider import SECRET, provider
from proxies import SHIPPED, SNIPPETS, behind
from test_public_key_jwt import KEYS, call, jwk

FORMS = ["jwt", "opaque"]
KEY = KEYS["ES256"]


@pytest.fixture(scope="module")
def idp(tmp_path_factory):
    algorithms = {"dPoPSigningAlgValues": ["ES256", "ES384", "PS256", "EdDSA"]}
    with provider(tmp_path_factory.mktemp("idp"), enabledJWA=algorithms) as running:
        yield running


def source(idp, form, keys):
    own = "scheme = 'jwt'\nalgorithms = 'RS256'" if form == "jwt" else idp.introspection()
    return f"\n[auth.a]\n{own}\nissuer = '{idp.issuer}'\naudience = 'orders'\n{keys}\n"


def openid_client(idp, form, url, algorithm="ES256"):
    settings = {"issuer": idp.issuer, "secret": SECRET, "form": form, "url": url}
    script = Path(__file__).with_name("dpop_client.js")
    return json.loads(run("node", script, json.dumps(settings | {"algorithm": algorithm})).stdout)


def proof(url, token="", key=KEY, header=None, **changes):
    digest = unpadded(hashlib.sha256(token.encode()).digest())
    claims = {"jti": str(uuid.uuid4()), "htm": "GET", "htu": url, "iat": int(time.time())}
    claims = {k: v for k, v in (claims | {"ath": digest} | changes).items() if v is not None}
    algorithm = "EdDSA" if key is KEYS["EdDSA"] else "ES256"
    return jwt.encode(claims, key, algorithm, {"typ": "dpop+jwt", "jwk": jwk(key)} | (header or {}))


def bound_token(idp, form, key=KEY):
    fields = {"grant_type": "client_credentials", "resource": f"urn:{form}:orders"}
    headers = {"DPoP": proof(f"{idp.issuer}/token", key=key, htm="POST", ath=None)}
    return idp.post("/token", "app", fields, headers).json()["access_token"]


def with_proof(url, token, text):
    return requests.get(url, headers={"Authorization": f"DPoP {token}", "DPoP": text})


@pytest.mark.parametrize("form", FORMS)
def test_each_proof_of_openid_client_passes_once(form, idp, start, upstream):
    admin = upstream.route("a", options="scopes = 'write'").replace("'/'", "'/admin'")
    gateway = start(source(idp, form, "dpop = 'required'") + upstream.route("a") + admin)
    url = f"{gateway.url}/orders/é?a=1"
    for algorithm in ["ES256", "ES384", "PS256"]:
        sent = openid_client(idp, form, url, algorithm)
        assert sent["statuses"] == [200, 200] and upstream.seen[-1][1]["X-Auth-Subject"] == "app"
        again = requests.get(url, headers=sent["headers"])
        assert gateway.verdict(again) == (401, "replayed")
        assert again.headers["WWW-Authenticate"].startswith('DPoP error="invalid_dpop_proof"')
    assert call(gateway, sent["token"]) == call(gateway, idp.token(form)) == (401, "policy")
    assert requests.get(url).headers["WWW-Authenticate"].startswith('DPoP algs="RS256 ')
    [challenge] = openid_client(idp, form, f"{gateway.url}/admin")["challenges"]
    assert challenge["scheme"] == "dpop" and challenge["parameters"]["scope"] == "write"

    port = gateway.port
    gateway.process.terminate()
    gateway.process.wait()
    config = gateway.folder / "countersign.toml"
    config.write_text(config.read_text().replace("127.0.0.1:0", f"127.0.0.1:{port}"))
    gateway.start()
    assert gateway.verdict(requests.get(url, headers=sent["headers"])) == (401, "replayed")


@pytest.mark.parametrize("form", FORMS)
def test_a_proof_must_fit_its_key_token_and_request(form, idp, start, upstream):
    options = "public_url = 'https://api.test/v1'"
    gateway = start(source(idp, form, "dpop = 'optional'") + upstream.route("a", options=options))
    token, url = bound_token(idp, form), "https://api.test/v1/a~b/c"
    other, now = ec.generate_private_key(ec.SECP256R1()), int(time.time())

    def verdict(text, token=token):
        return gateway.verdict(with_proof(f"{gateway.url}/a~b/c?q=1", token, text))

    for spelling in [url, "HTTPS://API.test:443/v1/a%7eb/c", f"{url}?q=2#top"]:
        assert verdict(proof(spelling, token)) == (200, None)
    header = unpadded(json.dumps({"typ": "dpop+jwt", "alg": "none", "jwk": jwk(KEY)}).encode())
    for detail, text in [
        ("missing", ""),
        ("not a JWT", "a.b"),
        ("`alg`", f"{header}.{proof(url, token).split('.')[1]}."),
        ("`typ`", proof(url, token, header={"typ": "JWT"})),
        ("bound to", proof(url, token, other)),
        ("signature", proof(url, token, other, header={"jwk": jwk(KEY)})),
        ("private key", proof(url, token, header={"jwk": jwk(KEY, d="AA")})),
        ("`htm`", proof(url, token, htm="POST")),
        ("`htu`", proof(url.replace("https", "http"), token)),
        ("`htu`", proof(url.replace(".test", ".test:444"), token)),
        ("`htu`", proof(url.replace("api.", "other."), token)),
        ("`htu`", proof(url.replace("b/c", "b%2Fc"), token)),
        ("`htu`", proof(url + "/", token)),
        ("`ath`", proof(url, "another token")),
        ("`ath`", proof(url, token, ath=None)),
        ("behind", proof(url, token, iat=now - 600)),
        ("ahead", proof(url, token, iat=now + 600)),
        ("`jti`", proof(url, token, jti=None)),
    ]:
        assert verdict(text) == (401, "bad_proof"), detail
        assert detail in gateway.entry["detail"]
    headers = {"Authorization": f"DPoP {token}", "DPoP": proof(url, token)}
    overridden = headers | {"X-HTTP-Method-Override": "DELETE"}
    assert requests.get(f"{gateway.url}/a~b/c", headers=overridden).status_code == 400

    edwards = bound_token(idp, form, KEYS["EdDSA"])
    assert verdict(proof(url, edwards, KEYS["EdDSA"]), edwards) == (200, None)

    plain = idp.token(form)
    assert call(gateway, plain) == (200, None)
    assert call(gateway, token) == verdict(proof(url, plain), plain) == (401, "policy")
    assert call(gateway, idp.token(form, certificate=certificate(gateway.folder, "one"))) == (
        401,
        "bad_certificate",
    )
    assert len(upstream.seen) == 5


def test_the_query_cannot_change_a_proofs_method(idp, start, upstream):
    gateway = start(source(idp, "jwt", "dpop = 'optional'") + upstream.route("a"))
    token, url = bound_token(idp, "jwt"), f"{gateway.url}/a"
    for query, status in [("method=DELETE", 200), ("_method=get", 200), ("_method=DELETE", 400)]:
        assert with_proof(f"{url}?{query}", token, proof(url, token)).status_code == status, query
    unbound = {"Authorization": f"Bearer {idp.token()}"}
    assert requests.get(f"{url}?_method=DELETE", headers=unbound).ok


def test_explain_finds_the_address_in_a_proof(idp, tmp_path, upstream):
    config = "listen.address = '127.0.0.1:8080'" + source(idp, "jwt", "dpop = 'required'")
    (tmp_path / "countersign.toml").write_text(config + upstream.route("a"))
    token = bound_token(idp, "jwt")
    headers = [f"Authorization: DPoP {token}", f"DPoP: {proof('https://api.test/a', token)}"]
    curl = ["curl", "-H", headers[0], "-H", headers[1], "http://api.test/a"]
    output = cli(tmp_path, "explain", *curl, check=False).stdout
    assert "`htu` is not http://api.test/a" in output and "wrong port or scheme" in output
    assert "mistake: the signature is right, but the proof's `htu`" in output


@pytest.mark.parametrize("snippet", SNIPPETS)
def test_dpop_under_forward_auth(snippet, idp, tmp_path, start, upstream):
    keys = "mode = 'forward-auth'" + source(idp, "jwt", "dpop = 'required'")
    gateway = start(keys + "[[route]]\npath = '/'\nauth = 'a'")
    with behind(SHIPPED / snippet, tmp_path, gateway.port, {"": upstream.server_port}) as proxy:
        sent = openid_client(idp, "jwt", f"{proxy.url}/a")
        assert sent["statuses"] == [200, 200]
        assert requests.get(f"{proxy.url}/a", headers=sent["headers"]).status_code == 401


def certificate(folder, name):
    """Self-signed, as RFC 8705 allows."""
    cli(folder, "keygen", "certificate", name)
    return (folder / f"{name}.pem").read_text()


def curl(folder, port, token, holder, *more):
    shown = ["--cert", f"{holder}.pem", "--key", f"{holder}.key"] if holder else []
    options = ["-s", "-o", "/dev/null", "-w", "%{http_code}", "--cacert", "ca.pem", *shown, *more]
    header, url = f"Authorization: Bearer {token}", f"https://localhost:{port}/"
    return int(run("curl", *options, "-H", header, url, cwd=folder).stdout)


@pytest.fixture
def tls(tmp_path):
    authority(tmp_path)
    certificate(tmp_path, "thief")
    return issue(tmp_path, "server", "localhost")


@pytest.mark.parametrize("form", FORMS)
def test_a_token_is_bound_to_the_certificate_in_the_handshake(
    form, idp, tls, tmp_path, start, upstream
):
    keys = f"tls = {tls}" + source(idp, form, "certificate_bound = 'required'")
    gateway = start(keys + upstream.route("a"))
    token, plain = idp.token(form, certificate=certificate(tmp_path, "holder")), idp.token(form)

    def statuses(token):
        return [curl(tmp_path, gateway.port, token, who) for who in ["holder", "thief", None]]

    assert statuses(token) == [200, 401, 401] and statuses(plain) == [401, 401, 401]
    gateway.reload("'required'", "'optional'")
    assert statuses(token) == [200, 401, 401] and statuses(plain) == [200, 200, 200]
    assert statuses(bound_token(idp, form)) == [401, 401, 401]


def test_a_binding_that_cannot_be_checked_is_refused(idp, start, upstream):
    gateway = start(source(idp, "jwt", "dpop = 'optional'") + upstream.route("a"))
    tokens = [idp.token(claims={"cnf": it}) for it in [{"kid": "1"}, {"jkt": "short"}, "text"]]
    assert {call(gateway, token) for token in tokens} == {(401, "policy")}
    assert call(gateway, idp.token(claims={"cnf": {}})) == (200, None)
    gateway.reload("dpop = 'optional'", "")
    assert call(gateway, tokens[0]) == (200, None)


def test_only_a_trusted_proxy_reports_the_certificate(idp, tls, tmp_path, start, upstream):
    keys = "certificate_bound = 'required'\ncertificate_header = 'X-Client-Cert'"
    trusted = "[server]\ntrusted_proxies = '127.0.0.1'"
    gateway = start(trusted + source(idp, "jwt", keys) + upstream.route("a"))
    text, port = certificate(tmp_path, "holder"), free_port()
    token = idp.token(certificate=text)
    der = base64.b64encode(ssl.PEM_cert_to_DER_cert(text)).decode()
    directives = f"""listen 127.0.0.1:{port} ssl; ssl_verify_client optional_no_ca;
        ssl_certificate server.pem; ssl_certificate_key server.key;
        location / {{ proxy_pass {gateway.url};
            proxy_set_header X-Client-Cert $ssl_client_escaped_cert; }}"""
    with nginx(tmp_path, free_port(), directives):
        claim = ["-H", f"X-Client-Cert: {der}"]
        statuses = [curl(tmp_path, port, token, who, *claim) for who in ["holder", "thief", None]]
        assert statuses == [200, 401, 401]

    def direct(value):
        headers = {"Authorization": f"Bearer {token}", "X-Client-Cert": value}
        return gateway.verdict(requests.get(gateway.url, headers=headers))

    assert direct(der) == direct(f":{der}:") == (200, None)
    gateway.reload("trusted_proxies = '127.0.0.1'", "trusted_proxies = '192.0.2.1'")
    assert direct(der) == (401, "bad_certificate")


def test_the_upstream_gets_the_certificate_header_only_from_a_trusted_proxy(idp, start, upstream):
    keys = "certificate_bound = 'required'\ncertificate_header = 'X-Peer-Cert'"
    asking = f"[[listen]]\naddress = '127.0.0.1:{free_port()}'\nmode = 'forward-auth'\n"
    trusted = "[server]\ntrusted_proxies = '127.0.0.1'"
    gateway = start(asking + trusted + source(idp, "jwt", keys) + upstream.route("a", "anonymous"))

    def passes(name):
        """Whether it is forwarded, and whether forward auth lets the proxy forward it."""
        assert requests.get(gateway.url, headers={name: "YQ=="}).status_code == 200
        question = {name: "YQ==", "X-Forwarded-Method": "GET", "X-Forwarded-Uri": "/"}
        return name in upstream.seen[-1][1], requests.get(gateway.others[0], headers=question).ok

    assert (passes("X-Peer-Cert"), passes("X_Peer_Cert")) == ((True, True), (False, False))
    gateway.reload("trusted_proxies = '127.0.0.1'", "trusted_proxies = '192.0.2.1'")
    assert passes("X-Peer-Cert") == (False, False)
