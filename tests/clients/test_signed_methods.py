"""Whoever relays a request must not change its signed method through an unsigned query."""

import hmac

import pytest
import requests
from baltrad import crypto_headers, dsa_key
from http_message_signatures import HTTPMessageSigner, MappingKeyResolver, algorithms

SECRET = "a-shared-secret-that-is-only-for-tests"
QUERIES = ["method=DELETE", "_method=post", "_method=DELETE"]
UNSIGNED, SIGNED = [200, 200, 400], [200, 200, 200]


@pytest.mark.parametrize(
    ("component", "statuses"),
    [("@path", UNSIGNED), ("@query", SIGNED), ("@target-uri", SIGNED)],
)
def test_a_message_signature(component, statuses, start, upstream):
    keys = MappingKeyResolver(public_keys={}, private_keys={"ada": SECRET.encode()})
    signer = HTTPMessageSigner(signature_algorithm=algorithms.HMAC_SHA256, key_resolver=keys)
    source = f"[auth.a]\nscheme = 'http-signature'\nkeys.ada = '{SECRET}'\nrequire = ['@method']"
    gateway = start(source + upstream.route("a"))

    def send(query):
        request = requests.Request("POST", f"{gateway.url}/?{query}").prepare()
        covered = ["@method", component]
        signer.sign(request, key_id="ada", covered_component_ids=covered, nonce=query)
        return requests.Session().send(request).status_code

    assert [send(query) for query in QUERIES] == statuses


def test_exchange_crypto(start, upstream, tmp_path):
    key = dsa_key((1024, 160))
    (tmp_path / "north.public").write_bytes(key.public_key().export_key())
    source = "[auth.a]\nscheme = 'exchange-crypto'\nkeys.north.file = 'north.public'"
    gateway = start(source + upstream.route("a"))

    def send(query):
        return requests.post(f"{gateway.url}/?{query}", headers=crypto_headers(key)).status_code

    assert [send(query) for query in QUERIES] == UNSIGNED


@pytest.mark.parametrize(
    ("template", "statuses"),
    [("{method} {body}", UNSIGNED), ("{method} {target} {body}", SIGNED)],
)
def test_a_custom_webhook(template, statuses, start, upstream):
    keys = f"format = 'custom'\nsecret = '{SECRET}'\nheader = 'X-S'\nsigned = '{template}'"
    gateway = start(f"[auth.a]\nscheme = 'webhook'\n{keys}" + upstream.route("a"))

    def send(query):
        text = template.format(method="POST", target=f"/?{query}", body=query)
        signature = {"X-S": hmac.new(SECRET.encode(), text.encode(), "sha256").hexdigest()}
        return requests.post(f"{gateway.url}/?{query}", query, headers=signature).status_code

    assert [send(query) for query in QUERIES] == statuses
