"""Shopify, Twilio, GitLab, Discord, Paddle, Linear and custom formats, with vendors' libraries."""

import base64
import datetime
import hashlib
import hmac
import json
import time
from urllib.parse import urlencode

import pytest
import requests
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from harness import ROOT, cli, run
from standardwebhooks import Webhook
from twilio.request_validator import RequestValidator
from werkzeug.datastructures import MultiDict

SECRET, WHSEC = "a-shared-secret-for-tests", "whsec_MDEyMzQ1Njc4OWFiY2RlZjAxMjM0NTY3"
BODY = '{"event": "é"}'
PASSED, REPEAT, FORGED = (200, None), (200, "already_delivered"), (401, "bad_signature")
SHOP = {
    "X-Shopify-Topic": "orders/create",
    "X-Shopify-Shop-Domain": "a.myshopify.com",
    "X-Shopify-API-Version": "2025-01",
    "X-Shopify-Webhook-Id": "1",
}


def mac(text, hash_name="sha256", key=SECRET):
    return hmac.digest(key.encode(), text.encode(), hash_name)


def b64(data):
    return base64.b64encode(data).decode()


@pytest.fixture
def serve(start, upstream):
    def serve(form, keys=f"secret = '{SECRET}'", route=""):
        source = f"[auth.a]\nscheme = 'webhook'\nformat = '{form}'\n{keys}"
        gateway = start(source + upstream.route("a", options=route))

        def deliver(headers, body=BODY, path="/hook", method="POST"):
            url = gateway.url + path
            return gateway.verdict(
                requests.request(method, url, data=body.encode(), headers=headers)
            )

        return gateway, deliver

    return serve


def assert_sign_agrees(gateway, headers, body, *options):
    lines = cli(gateway.folder, "sign", *options, "--json", body, gateway.url + "/hook").stdout
    ours = {name.lower(): value for name, value in (it.split(": ") for it in lines.splitlines())}
    assert {name: ours[name.lower()] for name in headers} == headers


@pytest.mark.parametrize("form", ["shopify", "discord", "paddle", "linear"])
def test_the_gateway_takes_what_the_vendors_library_takes(form, tmp_path, serve, upstream):
    cli(tmp_path, "keygen", "ed25519", "app")
    private = load_pem_private_key((tmp_path / "app.key").read_bytes(), None)
    key = private.public_key().public_bytes_raw().hex() if form == "discord" else SECRET
    gateway, deliver = serve(form, f"{'public_key' if form == 'discord' else 'secret'} = '{key}'")

    def signed(at):
        body = json.dumps({"data": {"webhookTimestamp": 1}, "webhookTimestamp": at * 1000})
        return {
            "shopify": {"X-Shopify-Hmac-Sha256": b64(mac(body))},
            "discord": {
                "X-Signature-Ed25519": private.sign(f"{at}{body}".encode()).hex(),
                "X-Signature-Timestamp": str(at),
            },
            "paddle": {"Paddle-Signature": f"ts={at};h1={mac(f'{at}:{body}').hex()}"},
            "linear": {"Linear-Signature": mac(body).hex()},
        }[form], body

    now = int(time.time())
    headers, body = signed(now)
    script = ROOT / "tests/clients/webhook_receiver.js"
    run("node", script, form, key, body, json.dumps(headers | SHOP))
    assert_sign_agrees(gateway, headers, body, "--at", now, "--key", "app.key")

    assert deliver(headers, body.replace("data", "date")) == FORGED
    if form != "shopify":
        redated = {name: value.replace(str(now), str(now + 1)) for name, value in headers.items()}
        assert deliver(redated, body if redated != headers else signed(now + 1)[1]) == FORGED
        assert deliver(*signed(now - 400)) == (401, "expired")
    if form == "discord":
        assert deliver(headers, " " * 300_000) == (401, "policy")
    if form == "linear":
        assert deliver({"Linear-Signature": mac(BODY).hex()}) == (401, "policy")
    assert not upstream.seen
    assert [deliver(headers, body), deliver(headers, body)] == [PASSED, REPEAT]
    assert deliver(*signed(now + 1)) == PASSED
    if form == "paddle":
        rotating = headers["Paddle-Signature"].replace("h1=", f"h1={'0' * 64};h1=")
        assert deliver({"Paddle-Signature": rotating}, body) == REPEAT


def test_shopify_can_send_one_body_under_two_topics(serve):
    (_, deliver), headers = serve("shopify"), SHOP | {"X-Shopify-Hmac-Sha256": b64(mac(BODY))}
    assert deliver(headers) == deliver(headers | {"X-Shopify-Topic": "orders/paid"}) == PASSED
    respelled = {"X-Shopify-Topic": "ORDERS_CREATE", "X-Shopify-Webhook-Id": "2"}
    assert deliver(headers | respelled) == REPEAT


def test_twilio(serve, upstream):
    gateway, deliver = serve("twilio", route="public_url = 'https://example.com'")
    twilio = RequestValidator(SECRET)

    def signed(path, fields=(), origin="https://example.com", algorithm=None):
        signature = twilio.compute_signature(origin + path, MultiDict(fields), algorithm)
        return {"X-Twilio-Signature": signature}, urlencode(fields), path

    fields = [("To", "+1"), ("Body", 'é; "a" = b&c'), ("Media", "2"), ("Media", "1"), ("Empty", "")]
    headers, form, path = signed("/sms?a=b%20c", fields)
    assert deliver(headers, form + "x", path) == deliver(headers, form + "&A=", path) == FORGED
    assert deliver(headers, form, path + "d") == deliver(headers, form, "/mms?a=b%20c") == FORGED
    assert deliver(*signed(path, fields, "https://example.org")) == FORGED
    # The same fields, written so that some parsers find one more.
    assert deliver(headers, form.replace("%3B", ";"), path) == (401, "policy")
    assert not upstream.seen
    assert deliver(headers, form, path) == PASSED and upstream.seen[0][2] == form.encode()
    assert deliver(headers, urlencode(fields[::-1]), path) == REPEAT
    assert deliver(*signed("/port", fields, "https://example.com:443")) == PASSED
    assert deliver(*signed("/shared-key", fields, algorithm="HMAC_SHA256")) == PASSED

    headers, _, path = signed(f"/json?bodySHA256={twilio.compute_hash(BODY)}")
    assert deliver(headers, BODY + " ", path) == (401, "body_mismatch")
    assert deliver(headers, BODY, path) == PASSED
    headers, _, path = signed("/unhashed")
    assert deliver(headers, BODY, path) == (401, "policy")

    for _ in range(2):
        assert deliver(*signed("/menu", [("CallSid", "CA1"), ("Digits", "1")])) == PASSED
        assert deliver(*signed("/menu?CallSid=CA1"), method="GET") == PASSED

    # The same signed text, divided so that it has a field of a call.
    headers, message, path = signed("/sms", [("Body", "CallSid"), ("MessageSid", "SM1")])
    assert deliver(headers, message, path) == PASSED
    assert deliver(headers, "Body=&CallSid=&MessageSid=SM1", path) == REPEAT

    for options, content in [(["-d", form], MultiDict(fields)), (["--json", BODY], BODY)]:
        cli(gateway.folder, "request", *options, gateway.url + "/ours")
        path, sent, _ = upstream.seen[-1]
        assert path.startswith("/ours")
        assert twilio.validate("https://example.com" + path, content, sent["X-Twilio-Signature"])


def test_gitlab(serve, upstream):
    gateway, deliver = serve("gitlab", f"secret = {[WHSEC, SECRET]}")
    now = datetime.datetime.now(datetime.UTC).replace(microsecond=0)
    signed = {
        "webhook-id": "1",
        "webhook-timestamp": str(int(now.timestamp())),
        "webhook-signature": Webhook(WHSEC).sign("1", now, BODY),
    }
    token = {"X-Gitlab-Token": SECRET}
    assert_sign_agrees(gateway, signed, BODY, "--nonce", "1", "--at", signed["webhook-timestamp"])
    assert_sign_agrees(gateway, token, BODY, "--secret", SECRET)
    for headers in [signed, signed | token, {"X-Gitlab-Token": WHSEC}, {"X-Gitlab-Token": ""}]:
        assert deliver(headers, BODY + " ") == FORGED
    assert not upstream.seen
    for headers in [signed, token | {"Idempotency-Key": "2"}, token | {"Idempotency-Key": "3"}]:
        assert [deliver(headers), deliver(headers)] == [PASSED, REPEAT]
    assert deliver(token) == deliver(token) == PASSED


def in_milliseconds(at, url):
    signature = b64(mac(f"POST{url}{BODY}{at}000"))
    return {"X-Time": f"{at}000", "X-Signature": signature}


def with_id(at, _):
    stamp = datetime.datetime.fromtimestamp(at, datetime.UTC).strftime("%FT%TZ")
    signature = mac(f"7|push|{stamp}|{BODY}", "sha512").hex()
    return {"X-Id": "7", "X-Event": "push", "X-Time": stamp, "X-Signature": f"sha512={signature}"}


def in_one_header(at, _):
    key = hashlib.sha256(b"key").digest()
    signature = hmac.digest(key, f"{at}\n/hook\n{BODY}".encode(), "sha1")
    return {"X-Signature": f"t={at} v1,{base64.urlsafe_b64encode(signature).decode().strip('=')}"}


CUSTOM = {
    in_milliseconds: f"""secret = "{SECRET}"
        encoding = "base64"
        signed = "{{method}}{{url}}{{body}}{{timestamp}}"
        timestamp_header = "X-Time"
        timestamp_format = "milliseconds"
    """,
    with_id: f"""secret = "{SECRET}"
        prefix = "sha512="
        algorithm = "hmac-sha512"
        signed = "{{id}}|{{header:X-Event}}|{{timestamp}}|{{body}}"
        id_header = "X-Id"
        timestamp_header = "X-Time"
        timestamp_format = "rfc3339"
    """,
    in_one_header: f"""secret = "{b64(hashlib.sha256(b"key").digest())}"
        secret_encoding = "base64"
        separator = " "
        prefix = "v1,"
        encoding = "base64url"
        algorithm = "hmac-sha1"
        signed = "{{timestamp}}\\n{{target}}\\n{{body}}"
        timestamp_prefix = "t="
    """,
}


@pytest.mark.parametrize("sign", CUSTOM, ids=lambda sign: sign.__name__)
def test_custom(sign, serve, upstream):
    gateway, deliver = serve("custom", f"header = 'X-Signature'\n{CUSTOM[sign]}")
    now, url = int(time.time()), gateway.url + "/hook"
    headers = sign(now, url)
    assert_sign_agrees(gateway, headers, BODY, "--at", now, "--nonce", "7", "-H", "X-Event: push")
    assert deliver(headers, BODY + " ") == FORGED
    assert deliver(sign(now - 400, url)) == (401, "expired")
    if sign is with_id:
        assert deliver(headers | {"X-Id": "8"}) == deliver(headers | {"X-Event": "pull"}) == FORGED
        assert deliver(headers | {"X-Id": "7|push"}) == (401, "policy")
        assert deliver(headers | {"X_Event": "pull"}) == (400, "bad_request")
    else:
        assert deliver(headers, path="/other") == FORGED
    if sign is in_milliseconds:
        assert deliver(headers, method="PUT") == FORGED
        # A zero could otherwise move from the end of a body to the start of the time.
        padded = headers | {"X-Time": "0" + headers["X-Time"]}
        assert deliver(padded) == (401, "malformed_credential")
    assert not upstream.seen
    assert [deliver(headers), deliver(headers)] == [PASSED, REPEAT]
    assert deliver(sign(now + 1, url)) == (REPEAT if sign is with_id else PASSED)


@pytest.mark.parametrize(
    "template, text, moved",
    [
        ("{id}{body}", "7a=1.5&b=2", ({"X-Id": "7a=1.5&"}, "b=2", "/hook")),
        ("{target}.{id}.{body}", "/hook.7.a=1.5&b=2", ({"X-Id": "a=1"}, "5&b=2", "/hook.7")),
    ],
)
def test_a_copy_cannot_get_a_new_id_out_of_the_signed_text(template, text, moved, serve, upstream):
    keys = f"secret = '{SECRET}'\nheader = 'X-S'\nid_header = 'X-Id'\nsigned = '{template}'"
    (_, deliver), signature = serve("custom", keys), {"X-S": mac(text).hex()}
    assert deliver(signature | {"X-Id": "7"}, "a=1.5&b=2") == PASSED
    assert deliver(signature | moved[0], *moved[1:]) == REPEAT
    assert len(upstream.seen) == 1


@pytest.mark.parametrize(
    ("keys", "advice"),
    [
        ("signed = '{timestamp}'", "must have {body} once"),
        ("signed = '{time}.{body}'", "has a placeholder that is not"),
        ("signed = '{timestamp}.{body}'", "needs `timestamp_header`"),
        ("timestamp_header = 'X-Time'", "a time that is not signed"),
        ("id_header = 'X-Id'", "an id that is not signed"),
        ("prefix = 'v1,'", "holds the `separator`"),
        ("algorithm = 'ed25519'", "`public_key` is missing"),
        ("secret_encoding = 'hex'", "not written as `secret_encoding` says"),
    ],
)
def test_check_refuses_a_custom_format_that_cannot_work(keys, advice, tmp_path, upstream):
    source = f"scheme = 'webhook'\nformat = 'custom'\nheader = 'X-A'\nsecret = '{SECRET}'\n{keys}"
    config = f"listen.address = '127.0.0.1:0'\n[auth.a]\n{source}" + upstream.route("a")
    (tmp_path / "countersign.toml").write_text(config)
    result = cli(tmp_path, "check", check=False)
    assert result.returncode == 1 and advice in result.stderr
