"""The signing service's routes, and the signers of plain data."""

import asyncio
import base64
import hashlib
import json
import re
import time

import aiohttp
import autograph_utils
import mohawk
import pytest
import requests
from autograph import CA, KEY, b64, config, flipped, make_key, openssl, post, refusal, sign
from Crypto.Util.asn1 import DerSequence
from cryptography import x509
from cryptography.hazmat.primitives.hashes import SHA256
from harness import BINARY, run

DATA = b"a release to be signed"
PREFIXED = b"Content-Signature:\0" + DATA


def content_signer(curve):
    return f"type = 'contentsignature'\nprivate_key = {{ file = '{curve}.key' }}"


def with_mohawk(gateway, method, path, user="alice", body="", kind="", **options):
    credentials = {"id": user, "key": KEY, "algorithm": "sha256"}
    options = options or {"content": body, "content_type": kind}
    header = mohawk.Sender(credentials, gateway.url + path, method, **options).request_header
    headers = {"Authorization": header, "Content-Type": kind}
    return requests.request(method, gateway.url + path, data=body, headers=headers)


@pytest.fixture
def gateway(start, tmp_path):
    make_key(tmp_path, "P-384")
    served = content_signer("P-384") + "\nchain = 'P-384.pem'"
    return start(
        config("max_batch = 20\nmax_body = 9000", zeta=content_signer("P-384"), alpha=served)
    )


def test_a_batch_keeps_its_order_and_each_signature_is_audited(gateway):
    items = [
        {"INPUT": b64(DATA + bytes([n])), "keyid": ["", "alpha"][n % 2], "x": 1} for n in range(20)
    ]
    answers = post(gateway, "data", items).json()
    assert [answer["signer_id"] for answer in answers] == ["zeta", "alpha"] * 10
    assert set(answers[0]) == {"ref", "type", "mode", "signer_id", "public_key", "signature"}
    for number, answer in enumerate(answers):
        (line,) = [line for line in gateway.messages().splitlines() if answer["ref"] in line]
        digest = hashlib.sha256(DATA + bytes([number])).hexdigest()
        assert "release:alice" in line and answer["signer_id"] in line and digest in line
    assert requests.get(answers[1]["x5u"]).text == (gateway.folder / "P-384.pem").read_text()
    assert post(gateway, "data", items[:1], "bob").json()[0]["signer_id"] == "alpha"


def test_mistakes_get_the_status_that_autograph_gives(gateway):
    good = {"input": b64(DATA)}
    for route, items, user, status, message in [
        ("data", [good, good | {"keyid": "zeta"}], "bob", 401, "item 1: the signer"),
        ("data", [good | {"keyid": "unknown"}], "alice", 401, "item 0: the signer"),
        ("data", [good], "carol", 401, "no signer"),
        ("data", [good], "monitor", 401, "no signer"),
        ("data", [good], "nobody", 401, "authorization verification failed: "),
        ("data", [good, {"input": "!"}], "alice", 400, "item 1: a value is not padded"),
        ("data", [good, {}], "alice", 400, "item 1: `input` is missing"),
        ("data", [{"input": b64(b"short")}], "alice", 400, "fewer than 10 bytes"),
        ("data", [good | {"options": []}], "alice", 400, "`options` is not an object"),
        ("data", good, "alice", 400, "not a JSON array"),
        ("data", [good] * 21, "alice", 400, "at most 20 items"),
        ("data", [{"input": "A" * 9000}], "alice", 413, "Too Large"),
        ("hash", [good], "alice", 400, "the hash has 22 bytes"),
        ("file", [good], "alice", 400, "does not serve /sign/file"),
        ("files", [good], "alice", 400, "takes `files`"),
        (
            "files",
            [{"files": [{"name": f"a{n}"} for n in range(33)]}],
            "alice",
            400,
            "more than 32",
        ),
        ("files", [{"files": [{"name": "a+b~1.dsc"}]}], "alice", 400, "does not serve"),
        *[
            ("files", [{"files": [{"name": name}]}], "alice", 400, "not allowed")
            for name in ["", ".a", "a.", "a..b", "a/b", "é"]
        ],
    ]:
        response = post(gateway, route, items, user)
        assert response.status_code == status and message in response.text, response.text
        assert response.text.endswith(f"\r\nrequest-id: {response.headers['X-Request-ID']}\n")
        assert response.headers["X-Frame-Options"] == "SAMEORIGIN"


def test_the_body_must_be_hashed_json(gateway):
    body = json.dumps([{"input": base64.encodebytes(DATA * 9).decode()}])

    def status(kind, **options):
        return with_mohawk(
            gateway, "POST", "/sign/data", body=body, kind=kind, **options
        ).status_code

    assert status("application/json; charset=utf-8") == 201
    assert status("text/plain") == 400
    assert status("application/json", always_hash_content=False) == 401
    assert status("application/json", content="[]", content_type="application/json") == 401


def test_the_other_routes(gateway):
    for path in ["/__heartbeat__", "/__lbheartbeat__"]:
        assert requests.get(gateway.url + path).text == "ohai"
    assert set(requests.get(f"{gateway.url}/__version__").json()) == {
        "source",
        "version",
        "commit",
        "build",
    }
    for path, status in [
        ("/__monitor__", 401),
        ("/auths/alice/keyids", 401),
        ("/sign/data", 405),
        ("/x5u/alpha/x", 404),
    ]:
        assert requests.get(gateway.url + path).status_code == status

    assert with_mohawk(gateway, "GET", "/auths/alice/keyids").json() == ["alpha", "zeta"]
    for method, path, body, status in [
        ("GET", "/auths/alice/keyids", "x", 400),
        ("GET", "/auths/bob/keyids", "", 403),
        ("GET", "/auths/b.b/keyids", "", 404),
        ("POST", "/auths/alice/keyids", "", 405),
        ("GET", "/__monitor__", "", 401),
    ]:
        assert with_mohawk(gateway, method, path, body=body).status_code == status

    first, second = (with_mohawk(gateway, "GET", "/__monitor__", "monitor") for _ in range(2))
    assert (first.status_code, first.text) == (201, second.text)
    answers = [json.loads(line) for line in first.text.splitlines()]
    assert [answer["signer_id"] for answer in answers] == ["alpha", "zeta"]
    digest = hashlib.sha384(b"Content-Signature:\0AUTOGRAPH MONITORING").digest()
    assert verifies(gateway.folder, answers[0], digest)


def verifies(folder, answer, digest, options=""):
    signature = base64.urlsafe_b64decode(answer["signature"] + "==")
    if answer["type"] == "contentsignature":
        half = len(signature) // 2
        signature = DerSequence(
            [int.from_bytes(signature[:half]), int.from_bytes(signature[half:])]
        ).encode()
    (folder / "signature").write_bytes(signature)
    (folder / "public").write_bytes(base64.b64decode(answer["public_key"]))
    verify = f"pkeyutl -verify -pubin -keyform DER -inkey public -sigfile signature {options}"
    return openssl(folder, verify, input=digest, check=False).returncode == 0


@pytest.mark.parametrize("bits,hash", [(256, "sha256"), (384, "sha384"), (521, "sha512")])
def test_contentsignature(start, tmp_path, bits, hash):
    make_key(tmp_path, f"P-{bits}")
    gateway = start(config(key=content_signer(f"P-{bits}") + "\nx5u = 'https://example.com/c.pem'"))
    answer, digest = sign(gateway, "data", DATA), hashlib.new(hash, PREFIXED).digest()
    assert (answer["mode"], answer["x5u"]) == (f"p{bits}ecdsa", "https://example.com/c.pem")
    assert re.fullmatch(r"[\w-]+", answer["signature"])
    assert verifies(tmp_path, answer, digest) and not verifies(tmp_path, answer, flipped(digest))
    for digest in [hashlib.new(name, DATA).digest() for name in ["sha256", "sha384", "sha512"]]:
        answer = sign(gateway, "hash", digest)
        assert verifies(tmp_path, answer, digest) and not verifies(
            tmp_path, answer, flipped(digest, 0)
        )


@pytest.mark.parametrize("hash", ["sha256", "sha1"])
def test_genericrsa(start, tmp_path, hash):
    make_key(tmp_path, "rsa")
    signer = f"type = 'genericrsa'\nprivate_key = 'rsa.key'\nhash = '{hash}'\n"
    salts = {"digest": -1, "max": 0, "10": 10}
    signers = {name: f"{signer}mode = 'pss'\nsalt_length = {salt}" for name, salt in salts.items()}
    gateway = start(config(plain=signer + "mode = 'pkcs15'", **signers))
    digest = hashlib.new(hash, DATA).digest()
    for keyid in ["plain", *salts]:
        options, stated = f"-pkeyopt digest:{hash}", {"Hash": {"sha1": 3, "sha256": 5}[hash]}
        if keyid in salts:
            options += f" -pkeyopt rsa_padding_mode:pss -pkeyopt rsa_pss_saltlen:{keyid}"
            stated["SaltLength"] = salts[keyid]
        for answer in [sign(gateway, "data", DATA, keyid), sign(gateway, "hash", digest, keyid)]:
            assert answer["signer_opts"] == stated
            assert verifies(tmp_path, answer, digest, options)
            assert not verifies(tmp_path, answer, flipped(digest), options)
    refusal(gateway, "hash", digest + b"0")


def pki_signer(folder):
    make_key(folder, "rsa")
    make_key(folder, "P-384")
    openssl(
        folder,
        "req -key P-384.key -subj /CN=issuer -CA rsa.pem -CAkey rsa.key -days 90 "
        f"{CA} -out issuer.pem",
    )
    return """type = "contentsignaturepki"
        issuer_key = "P-384.key"
        issuer_certificate = "issuer.pem"
        root_certificate = "rsa.pem"
    """


def verify_with_chain(folder, data, signature, x5u):
    root = x509.load_pem_x509_certificate((folder / "rsa.pem").read_bytes()).fingerprint(SHA256())

    async def verify():
        async with aiohttp.ClientSession() as session:
            verifier = autograph_utils.SignatureVerifier(
                session, autograph_utils.MemoryCache(), root
            )
            return await verifier.verify(data, signature, x5u)

    return asyncio.run(verify())


def test_contentsignaturepki_renews_its_leaf_and_keeps_old_chains(start, tmp_path):
    gateway = start(config(settings=pki_signer(tmp_path) + "validity = '4s'"))
    first = sign(gateway, "data", DATA)
    assert re.search(
        r"/x5u/settings/settings\.content-signature\.mozilla\.org(-\d+){6}\.chain$", first["x5u"]
    )
    time.sleep(2.1)
    second = sign(gateway, "hash", hashlib.sha384(PREFIXED).digest())
    assert second["x5u"] != first["x5u"]

    old_url = gateway.url
    gateway.kill()
    gateway.start()
    for answer in [first, second, sign(gateway, "data", DATA)]:
        proof = (answer["signature"], answer["x5u"].replace(old_url, gateway.url))
        assert verify_with_chain(tmp_path, DATA, *proof)
        with pytest.raises(autograph_utils.SignatureDoesNotMatch):
            verify_with_chain(tmp_path, flipped(DATA), *proof)


def test_keys_are_checked_at_the_start_and_never_quoted(tmp_path):
    make_key(tmp_path, "rsa")
    make_key(tmp_path, "P-256")
    key = (tmp_path / "rsa.key").read_text()
    for signer, advice in [
        ("type = 'contentsignature'\nprivate_key = 'rsa.key'", "needs a P-256"),
        ("type = 'mar'\nprivate_key = 'rsa.pub'", "holds a public key"),
        (f"type = 'mar'\nprivate_key = '''{key[:900]}'''", "cut short"),
        (f"type = 'gpg2'\nprivate_key = '''{key}'''", "no OpenPGP private key"),
        (
            "type = 'apk2'\nprivate_key = 'rsa.key'\ncertificate = 'P-256.pem'",
            "not that of the private key",
        ),
    ]:
        (tmp_path / "countersign.toml").write_text(
            "listen.address = '127.0.0.1:0'\n" + config(key=signer)
        )
        result = run(BINARY, "check", cwd=tmp_path, check=False)
        assert result.returncode == 1 and advice in result.stderr.decode()
        assert key.splitlines()[3] not in result.stderr.decode()
