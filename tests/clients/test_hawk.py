"""mohawk, requests-hawk and npm's hawk."""

import json
import time

import mohawk
import mohawk.base
import mohawk.bewit
import pytest
import requests
from harness import ROOT, run
from requests_hawk import HawkAuth

KEY = "a-shared-secret-for-tests"
ALICE = {"id": "alice", "key": KEY, "algorithm": "sha256"}
LEGACY = {"id": "legacy", "key": KEY, "algorithm": "sha1"}


@pytest.fixture
def gateway(start, upstream):
    source = f"""
        [auth.hawk]
        scheme = "hawk"
        keys = {{ alice = "{KEY}", legacy = {{ key = "{KEY}", algorithm = "sha1" }} }}
        bewit = true
        sign_responses = true
        [auth.token]
        scheme = "bearer"
        tokens = {{ ci = "{KEY}" }}
    """
    return start(source + upstream.route("hawk", "token"))


def post(url, sender, body):
    headers = {"Authorization": sender.request_header, "Content-Type": "text/plain"}
    return requests.post(url, data=body, headers=headers)


@pytest.mark.parametrize("credentials", [ALICE, LEGACY])
def test_mohawk(gateway, upstream, credentials):
    url = f"{gateway.url}/a%20b?x=1&y=%2F"

    def sign(**options):
        return mohawk.Sender(
            credentials, url, "POST", content=b"hi", content_type="text/plain", **options
        )

    sender = sign(ext="some data", app="my-app", dlg="my-dlg")
    assert gateway.verdict(post(url, sender, b"ho")) == (401, "body_mismatch")
    assert gateway.verdict(post(url + "&z", sender, b"hi")) == (401, "bad_signature")
    response = post(url, sender, b"hi")
    assert response.text == credentials["id"]
    assert upstream.seen[0][1]["X-Auth-Hawk-Dlg"] == "my-dlg"
    assert gateway.verdict(post(url, sender, b"hi")) == (401, "replayed")
    assert gateway.verdict(post(url, sign(_timestamp=int(time.time()) - 90), b"hi")) == (
        401,
        "expired",
    )
    assert len(upstream.seen) == 1

    signature, kind = response.headers["Server-Authorization"], response.headers["Content-Type"]
    sender.accept_response(signature, content=response.content, content_type=kind)
    with pytest.raises(mohawk.exc.MisComputedContentHash):
        sender.accept_response(signature, content=b"other", content_type=kind)


def test_mohawk_bewit(gateway):
    def link(lifetime):
        url = f"{gateway.url}/file?x=1"
        expiry = int(time.time()) + lifetime
        resource = mohawk.base.Resource(
            credentials=ALICE, url=url, method="GET", timestamp=expiry, nonce=""
        )
        return requests.get(url, params={"bewit": mohawk.bewit.get_bewit(resource)})

    assert link(60).text == "alice"
    assert gateway.verdict(link(-1)) == (401, "expired")


def test_requests_hawk(gateway, upstream):
    assert (
        requests.post(gateway.url, json={"é": 1}, auth=HawkAuth(id="alice", key=KEY)).text
        == "alice"
    )
    lenient = HawkAuth(id="alice", key=KEY, always_hash_content=False)
    assert requests.get(gateway.url, params={"q": "a b"}, auth=lenient).text == "alice"

    def prepared(**options):
        auth = HawkAuth(id="alice", key=KEY, **options)
        return requests.Request("PUT", gateway.url, json=[1], auth=auth).prepare()

    with requests.Session() as session:
        request, tampered = prepared(), prepared()
        tampered.body = b"[2]"
        assert gateway.verdict(session.send(request)) == (200, None)
        assert gateway.verdict(session.send(request)) == (401, "replayed")
        assert gateway.verdict(session.send(tampered)) == (401, "body_mismatch")
        assert gateway.verdict(session.send(prepared(_timestamp=1))) == (401, "expired")
    assert len(upstream.seen) == 3


@pytest.mark.parametrize("credentials", [ALICE, LEGACY])
def test_npm_hawk(gateway, upstream, credentials):
    result = run(
        "node", ROOT / "tests/clients/hawk_client.js", gateway.url, json.dumps(credentials)
    )
    assert json.loads(result.stdout) == {
        "signed": 200,
        "replayed": 401,
        "tampered": 401,
        "stale": 401,
        "clockCorrected": 200,
        "bewit": 200,
    }
    assert len(upstream.seen) == 3
