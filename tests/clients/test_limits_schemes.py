"""The limits of the schemes, each at its value and one past it."""

import base64
import bisect
import email.utils
import hashlib
import hmac
import json
import threading
import time
import zlib
from urllib.parse import parse_qs

import jwt
import pytest
from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from harness import cli, eventually, run
from limits import MIB, SECRET, Crowd, answering, call, edge
from twilio.request_validator import RequestValidator
from wire import message

KEY = Ed25519PrivateKey.generate()


@pytest.fixture
def serve(capped):
    def serve(scheme, keys):
        route = "[[route]]\npath = '/'\nauth = 'a'\nrespond = {}"
        return capped(f"[auth.a]\nscheme = '{scheme}'\n{keys}\n{route}")

    return serve


def b64url(data):
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def jwk(key):
    return {"crv": "Ed25519", "kty": "OKP", "x": b64url(key.public_key().public_bytes_raw())}


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def basic(password):
    return {"Authorization": "Basic " + base64.b64encode(f"a:{password}".encode()).decode()}


def test_the_names_of_a_cavage_signature(serve):
    gateway = serve("cavage", f"keys.alice = '{SECRET}'")

    def names(count):
        own = {f"x-{n}": "a" for n in range(count - 2)} | {
            "date": email.utils.formatdate(usegmt=True)
        }
        covered = own | {"(request-target)": "get /"}
        text = "\n".join(f"{name}: {value}" for name, value in covered.items())
        mac = base64.b64encode(hmac.digest(SECRET.encode(), text.encode(), "sha256")).decode()
        signature = f'keyId="alice",headers="{" ".join(covered)}",signature="{mac}"'
        return call(gateway, method="GET", headers=own | {"Signature": signature})

    assert edge(64, names) == (200, 401)


def test_the_signatures_of_bots(serve):
    thumbprint = b64url(hashlib.sha256(json.dumps(jwk(KEY), separators=",:").encode()).digest())

    def signatures(count):
        """The last is of the listed bot."""
        times = f"created={int(time.time())};expires={int(time.time()) + 99}"
        inputs = [
            f'("@authority");{times};keyid="{keyid}";tag="web-bot-auth"'
            for keyid in ["another"] * (count - 1) + [thumbprint]
        ]
        text = f'"@authority": {gateway.url[7:]}\n"@signature-params": {inputs[-1]}'
        signature = base64.b64encode(KEY.sign(text.encode())).decode()
        headers = {
            "Signature-Input": ", ".join(f"s{n}={one}" for n, one in enumerate(inputs)),
            "Signature": ", ".join(f"s{n}=:{signature}:" for n in range(count)),
        }
        return call(gateway, headers=headers)

    with answering(lambda *_: json.dumps({"keys": [jwk(KEY)]})) as url:
        gateway = serve("http-signature", f"profile = 'web-bot-auth'\ndirectories.a = '{url}/keys'")
        eventually(lambda: signatures(1) == 200, "the keys")
        assert edge(8, signatures) == (200, 401)


def test_an_aws_signature(serve):
    gateway = serve("aws-sigv4", f"keys.alice = '{SECRET}'\nunsigned_payload = true")

    def send(path="/", headers=None, body=b""):
        request = AWSRequest("PUT", gateway.url + path, headers)
        SigV4Auth(Credentials("alice", SECRET), "s3", "eu-north-1").add_auth(request)
        return call(gateway, path, "PUT", dict(request.headers), data=body)

    def streamed(line=3, trailers=40):
        """Zeros lengthen the chunk's first line, and spaces the trailers."""
        headers = {
            "Content-Encoding": "aws-chunked",
            "X-Amz-Content-SHA256": "STREAMING-UNSIGNED-PAYLOAD-TRAILER",
            "X-Amz-Decoded-Content-Length": "1",
            "X-Amz-Trailer": "x-amz-checksum-crc32",
        }
        checksum = base64.b64encode(zlib.crc32(b"a").to_bytes(4)) + b"\r\n\r\n"
        ending = b"x-amz-checksum-crc32:".ljust(trailers - len(checksum)) + checksum
        return send(headers=headers, body=b"1\r\n".zfill(line) + b"a\r\n0\r\n" + ending)

    # The signer adds `host` and `x-amz-date`.
    assert edge(128, lambda n: send(headers={f"x-{i}": "a" for i in range(n - 2)})) == (200, 401)
    assert edge(1024, lambda n: send("/?" + "&".join(f"p{i}=a" for i in range(n)))) == (200, 401)
    assert edge(1024, lambda n: streamed(line=n)) == (200, 401)
    assert edge(1024, lambda n: streamed(trailers=n)) == (200, 401)


def test_a_discord_delivery(serve):
    public = KEY.public_key().public_bytes_raw().hex()
    gateway = serve("webhook", f"format = 'discord'\npublic_key = '{public}'")

    def deliver(size):
        now = str(int(time.time()))
        signed = now.encode().ljust(size, b"a")
        signature = KEY.sign(signed).hex()
        headers = {"X-Signature-Timestamp": now, "X-Signature-Ed25519": signature}
        return call(gateway, headers=headers, data=signed[len(now) :])

    assert edge(256 << 10, deliver) == (200, 401)


def test_a_twilio_form(serve):
    gateway = serve("webhook", f"format = 'twilio'\nsecret = '{SECRET}'")

    def deliver(fields):
        signature = RequestValidator(SECRET).compute_signature(f"{gateway.url}/", fields)
        return call(gateway, headers={"X-Twilio-Signature": signature}, data=fields)

    assert edge(2000, lambda n: deliver({f"f{i}": "a" for i in range(n)})) == (200, 401)
    assert edge(256 << 10, lambda n: deliver({"f": "a" * (n - 2)})) == (200, 401)


def test_a_long_password(serve, tmp_path):
    hashed = run("openssl", "passwd", "-5", "a" * 256).stdout.decode()
    (tmp_path / "users").write_text(f"a:{hashed}")
    gateway = serve("basic", "htpasswd = 'users'")
    assert edge(256, lambda n: call(gateway, headers=basic("a" * n))) == (200, 401)


@pytest.mark.parametrize(
    "server, waiting",
    [("", 128), pytest.param("failure_limit = '99 per hour'", 8192, marks=pytest.mark.slow)],
)
def test_slow_checks_of_one_address(capped, upstream, tmp_path, server, waiting):
    """Each check takes seconds, and four are in the pool."""
    (tmp_path / "users").write_text(f"a:$2y$16${'.' * 53}")
    source = f"[server]\nthreads = 1\n{server}\n[auth.a]\nscheme = 'basic'\nhtpasswd = 'users'"
    gateway = capped(source + upstream.route("a"), memory=(200 + waiting // 16) * MIB)

    def guesses(numbers):
        return (message("GET", "/", [("Host", "a"), *basic(n).items()]) for n in numbers)

    with Crowd(gateway.port) as crowd:
        crowd.send(guesses(range(4 + waiting)))
        assert call(gateway, headers={}) == 401 and 503 not in crowd.answers()
        # A check that has ended meanwhile has made room for one more.
        while 503 not in crowd.answers():
            assert len(crowd.clients) - len(crowd.answers()) <= 4 + waiting
            crowd.send(guesses([len(crowd.clients)]))
            assert call(gateway, headers={}) == 401


def test_the_size_of_a_key_set(capped, upstream, tmp_path):
    token = bearer(jwt.encode({"exp": time.time() + 99}, KEY, "EdDSA"))

    def verdict(path):
        source = f"[auth.a]\nscheme = 'jwt'\nalgorithms = 'EdDSA'\njwks_url = '{url}{path}'"
        gateway = capped(source + upstream.route("a"), folder=tmp_path / path.replace("/", "-"))
        return call(gateway, headers=token)

    def key_set(path, _):
        count, size = map(int, path.split("/")[1:])
        keys = [Ed25519PrivateKey.generate() for _ in range(count - 1)] + [KEY]
        return json.dumps({"keys": list(map(jwk, keys))}).ljust(size)

    with answering(key_set) as url:
        assert edge(MIB, lambda n: verdict(f"/1/{n}")) == (200, 503)
        assert edge(128, lambda n: verdict(f"/{n}/0")) == (200, 401)


def test_the_size_of_a_session(serve, tmp_path):
    filler = hashlib.shake_128().hexdigest(20_000)

    def cookie(length):
        claim = f"--claim=filler=x{filler[:length]}"
        return cli(tmp_path, "sign", claim, gateway.url, check=False)

    with answering(lambda *_: "{}") as url:
        gateway = serve("oidc", f"issuer = '{url}'\nclient_id = 'a'\ncookie_secret = '{SECRET}'")
        # The length of a session's random id varies by a few bytes.
        first_refused = bisect.bisect(range(len(filler)), 0, key=lambda n: cookie(n).returncode)
        name, _, value = cookie(first_refused - 20).stdout.strip().partition(": ")
        parts = [part.partition("=")[2] for part in value.split("; ")]
        assert len(parts) == 6 and 23_350 < len("".join(parts).removeprefix("6.")) <= 23_400
        assert call(gateway, method="GET", headers={name: value}) == 200
        assert "its cookies hold 23400" in cookie(first_refused + 20).stderr


class Issuer:
    """A token is `NAME-SIZE-CLAIM`: the size of its answer, and that of the claim in it."""

    def __init__(self):
        self.asked, self.may_answer = [], threading.Event()
        self.may_answer.set()

    def __call__(self, _, form):
        self.asked.append(token := parse_qs(form)["token"][0])
        self.may_answer.wait(30)
        name, size, claim = token.split("-")
        answer = {"active": "unknown" not in name, "sub": "a", "x": "a" * int(claim)}
        return json.dumps(answer).ljust(int(size))


@pytest.fixture
def opaque(capped, upstream):
    """The route's rule makes the gateway keep the claims."""
    with answering(issuer := Issuer()) as url:
        source = f"""
            [server]
            trusted_proxies = '127.0.0.1'
            [auth.a]
            scheme = 'introspection'
            url = '{url}'
            client_id = 'a'
            client_secret = '{SECRET}'
            cache_for = '1h'
            miss_limit = '200 per 24 hours'
        """
        yield capped(source + upstream.route("a", options="claim_patterns.x = '*'")), issuer


def test_an_opaque_token_and_its_answer(opaque):
    gateway, issuer = opaque
    assert edge(16 << 10, lambda n: call(gateway, headers=bearer("-0-0".rjust(n, "a")))) == (
        200,
        401,
    )
    assert edge(MIB, lambda n: call(gateway, headers=bearer(f"a-{n}-0"))) == (200, 503)
    cached, uncached = f"a-0-{255 << 10}", f"a-0-{256 << 10}"

    def is_asked_again():
        assert [call(gateway, headers=bearer(token)) for token in (cached, uncached)] == [200, 200]
        return issuer.asked.count(uncached) > 2

    eventually(is_asked_again, "an answer to be forgotten")
    assert issuer.asked.count(cached) == 1


@pytest.mark.slow
def test_the_cache_of_answers(opaque):
    gateway, issuer = opaque

    def forgotten(count):
        """Of so many answers of 16 KiB."""
        tokens = [f"{count}of{n}-0-{16 << 10}" for n in range(count)]
        for _ in range(2):
            assert {call(gateway, headers=bearer(token)) for token in tokens} == {200}
            # For a second, any answer serves again.
            time.sleep(2)
        return sum(token.startswith(f"{count}of") for token in issuer.asked) - count

    # The cache has 16 parts, which fill unevenly.
    assert forgotten(20 * 64) == 0
    assert forgotten(32 * 64 + 1) > 0


def test_unknown_tokens(opaque):
    gateway, _ = opaque

    def statuses(address, count):
        sent_from = {"X-Forwarded-For": f"192.0.2.{address}"}
        tokens = (bearer(f"unknown{address}of{n}-0-0") for n in range(count))
        return [call(gateway, headers=sent_from | token) for token in tokens]

    assert statuses(1, 51) == [401] * 50 + [503]
    assert [statuses(address, 50) for address in (2, 3, 4)] == [[401] * 50] * 3
    assert statuses(5, 1) == [503]


def test_calls_to_an_issuer_at_once(opaque):
    gateway, issuer = opaque
    issuer.may_answer.clear()
    with Crowd(gateway.port) as crowd:
        heads = ([("Host", "a"), *bearer(f"a{n}-0-0").items()] for n in range(17))
        crowd.send(message("GET", "/", head) for head in heads)
        eventually(lambda: len(issuer.asked) >= 16, "the calls")
        time.sleep(0.3)
        # An answer would mean that a call has timed out, and made room.
        assert len(issuer.asked) == 16 or crowd.answers()
        issuer.may_answer.set()
        eventually(lambda: len(crowd.answers()) == 17, "the answers")
