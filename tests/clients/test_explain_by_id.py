"""From a request id to the caller's mistake."""

import base64
import json
import re
import socket
from pathlib import Path

import jwt
import pytest
import requests
from harness import cli, eventually, free_port
from operators import ADA, ALICE, EVE, GUARD, KEY, SOURCES, TOKEN, Operator, hawk
from test_curl import self_signed

SPACED, COMPACT = '{"a": 1, "b": 2}', '{"a":1,"b":2}'


@pytest.fixture
def operator(start, tmp_path, upstream):
    def operator(settings="keep_refusals = 50", options=""):
        routes = upstream.route("ci", "partners", options=options)
        routes += upstream.route("staff").replace("'/'", "'/wiki'")
        return Operator(start, tmp_path, routes, GUARD + settings)

    return operator


def post_at_once(ada, headers, length, body):
    """Sends the head and `body` in one write, with the id `raw`, and returns the status."""
    headers |= {"Host": ada.url.split("/")[2], "Content-Length": length, "X-Request-ID": "raw"}
    lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
    with socket.create_connection(("127.0.0.1", ada.gateway.port), timeout=20) as link:
        link.sendall(f"POST / HTTP/1.1\r\n{lines}\r\n{body}".encode())
        return int(link.makefile().readline().split()[1])


def test_one_command_names_the_mistake(operator):
    ada = operator()
    refused = requests.get(f"{ada.url}/orders/17", headers={"Authorization": TOKEN})
    lines = ada.command(refused.headers["X-Request-ID"]).stdout
    assert "GET /orders/17, from 127.0.0.1" in lines and "401 (no_credential)" in lines
    assert "Bearer" in lines.split("mistake: ")[1]

    stranger = hawk(ada.url, "", credentials=ALICE | {"key": "a-key-that-nobody-has"})
    found = ada.explain(requests.post(ada.url, headers=stranger))
    assert (found["status"], found["reason"], found["mistakes"]) == (401, "bad_signature", [])

    headers = hawk(ada.url + "/", COMPACT)
    passed, again = (requests.post(ada.url, COMPACT, headers=headers) for _ in range(2))
    assert "same signed request" in ada.explain(again)["mistakes"][0]
    unknown = ada.command(passed.headers["X-Request-ID"], check=False)
    assert unknown.returncode == 1 and "no refusal with that id" in unknown.stderr


def test_a_source_whose_key_has_expired_would_not_verify_it(operator):
    ada = operator()
    ada.gateway.reload(f'"{TOKEN}"', f'{{ literal = "{TOKEN}", expires = 2020-01-01 }}')
    refused = requests.get(f"{ada.url}/wiki", headers={"Authorization": f"Bearer {TOKEN}"})
    [sentence] = ada.explain(refused)["mistakes"]
    assert "source ci has its key, which has expired" in sentence


def test_a_signed_body_is_kept_up_to_its_bound(operator, upstream):
    ada = operator("keep_refusals = 50\nmax_kept_body = 100")
    url = ada.url + "/"
    for body in [COMPACT, iter([COMPACT.encode()])]:
        found = ada.explain(requests.post(url, body, headers=hawk(url, SPACED)))
        assert found["reason"] == "body_mismatch" and "JSON" in found["mistakes"][0]

    # With the wrong method too, the request is refused before its body is read.
    assert post_at_once(ada, hawk(url, SPACED, "PUT"), len(COMPACT), COMPACT) == 401
    found = ada.get("diagnosis", id="raw").json()
    assert found["reason"] == "bad_signature" and "JSON" in " ".join(found["mistakes"])

    large = "x" * 101
    found = ada.explain(requests.post(url, large, headers=hawk(url, large + "\n")))
    assert found["mistakes"] == [] and "max_kept_body" in found["notes"][0]
    assert upstream.seen == []


def test_a_body_that_never_comes_does_not_hold_up_the_refusal(operator):
    ada = operator()
    assert post_at_once(ada, hawk(ada.url + "/", SPACED, "PUT"), 9, "{") == 401


def test_a_shadow_route_is_diagnosed_and_its_upstream_gets_the_body(operator, upstream):
    ada = operator(options="mode = 'shadow'")
    url = ada.url + "/"
    for method, word in [("POST", "JSON"), ("PUT", "PUT")]:
        found = ada.explain(requests.post(url, COMPACT, headers=hawk(url, SPACED, method)))
        assert found["shadow"] and word in " ".join(found["mistakes"])
    assert [body for _, _, body in upstream.seen] == [COMPACT.encode()] * 2


def test_it_judges_as_of_the_arrival_and_uses_up_nothing(operator):
    ada = operator()
    url = ada.url + "/"
    headers = hawk(url, COMPACT)
    refused = requests.post(url, SPACED, headers=headers)
    first = ada.explain(refused)
    assert requests.post(url, COMPACT, headers=headers).ok

    def is_stale():
        return ada.gateway.verdict(requests.post(url, SPACED, headers=headers))[1] == "expired"

    ada.gateway.reload(f'keys.alice = "{KEY}"', f'keys.alice = "{KEY}"\nmax_skew = "6s"')
    eventually(is_stale, "the signature to expire")
    assert ada.explain(refused) == first and len(first["mistakes"]) == 1


def test_no_answer_holds_a_secret_wherever_it_was_sent(operator):
    ada = operator()
    url, signed = ada.url + "/", hawk(ada.url + "/", SPACED)
    pair = base64.b64encode(":".join(EVE).encode()).decode()
    responses = [
        requests.get(url, headers={"Authorization": TOKEN, "X-Request-ID": TOKEN}),
        requests.get(url, headers={"Authorization": f"{TOKEN} Bearer"}),
        requests.get(url, headers={"Authentication": f"Bearer {TOKEN}", "Cookie": f"t={TOKEN}"}),
        requests.get(url, headers={TOKEN: "Bearer"}),
        requests.get(f"{url}{TOKEN}/x?token={TOKEN}&{TOKEN}"),
        requests.request(TOKEN, url),
        requests.post(url, {"token": TOKEN}),
        requests.get(url, auth=(TOKEN, "")),
        requests.get(url, headers={"Authorization": f"Bearer {KEY}"}),
        requests.post(url, headers=hawk(url, "", credentials=ALICE | {"id": KEY, "key": "alice"})),
        requests.post(url, COMPACT, headers=signed),
        requests.get(f"{url}wiki", auth=EVE[::-1]),
        requests.get(f"{url}wiki/{EVE[1]}", headers={"Authorization": pair}),
        requests.get(f"{url}wiki", headers={"Authorization": "Basic " + ":".join(EVE)}),
    ]
    shown = [json.dumps(ada.explain(response)) for response in responses]
    listed = ada.get("refusals")
    assert listed.json()["total"] == len(responses)
    mac = signed["Authorization"].split('mac="')[1][:20]
    for text in [*shown, listed.text, ada.get("keys").text, ada.get("routes").text]:
        assert not [secret for secret in [TOKEN, KEY, EVE[1], pair, mac] if secret in text]
    assert ada.get("refusals", filter=TOKEN[:9]).json()["rows"] == []


def test_no_answer_holds_a_secret_from_a_claim_or_a_short_one_from_a_path(
    start, tmp_path, upstream
):
    issuer, phrase, short = "https://issuer.example.com/", "six words with a gap each", "sesame"
    sources = f"""
        [auth.app]
        scheme = "jwt"
        algorithms = ["HS256"]
        secret = "{phrase}"
        issuer = "{issuer}"
        [auth.old]
        scheme = "bearer"
        tokens.cron = "{short}"
    """
    ada = Operator(start, tmp_path, sources + upstream.route("app"))

    def mistake(**claims):
        payload = json.dumps({"iss": issuer, "exp": 2**32} | claims).encode()
        headers = {"Authorization": f"Bearer {jwt.PyJWS().encode(payload, phrase)}"}
        [sentence] = ada.explain(requests.get(ada.url, headers=headers))["mistakes"]
        return sentence

    for secret in [phrase, short, "Another5ervicesKey0123456789"]:
        assert "`exp` is written as `…`," in mistake(exp=secret)
        assert f'`iss` is `"…"`, and should be exactly "{issuer}"' in mistake(iss=secret)
    assert "`2027-01-15T08:00:00Z`" in mistake(exp="2027-01-15T08:00:00Z")
    assert f'`"{issuer[:-1]}"`' in mistake(iss=issuer[:-1])

    refused = requests.get(f"{ada.url}/orders/{short}/{EVE[1]}", auth=EVE)
    assert ada.explain(refused)["path"] == "/orders/…/…"


def test_a_secret_cannot_be_spelt_out_from_its_prefix(operator):
    ada = operator()
    for guess in [TOKEN[:11], TOKEN[:19], TOKEN[2:14], TOKEN[:-2], TOKEN[2:]]:
        refused = requests.get(ada.url, headers={"Authorization": f"Bearer {guess}"})
        assert ada.explain(refused)["mistakes"] == []


@pytest.mark.parametrize(
    "scheme, name, times, size",
    [
        ("aws-sigv4", "a", 200, 400),
        ("aws-sigv4", "host", 600, 1),
        ("http-signature", "a", 64, 8000),
        ("http-signature", "@query", 64, 8000),
    ],
)
def test_a_strangers_request_cannot_make_the_search_large(
    start, tmp_path, upstream, scheme, name, times, size
):
    source = f"[auth.app]\nscheme = '{scheme}'\nkeys.alice = '{KEY}'\n"
    ada = Operator(start, tmp_path, source + upstream.route("app"))
    covered = " ".join([f'"{name}"'] * times)
    headers = {
        "a": "x" * size,
        "X-Amz-Date": "20270115T080000Z",
        "Authorization": "AWS4-HMAC-SHA256 Credential=alice/20270115/r/s3/aws4_request, "
        f"SignedHeaders={f'{name};' * times}host, Signature={'0' * 64}",
        "Signature-Input": f's=({covered});created=1;keyid="alice"',
        "Signature": f"s=:{'A' * 43}=:",
    }
    del headers["Signature-Input" if scheme == "aws-sigv4" else "Authorization"]
    # Each parameter, and each thing that may have happened to a link, is another request to try.
    query = "&".join(f"p{at}=a+%25" for at in range(20)) + f"&amp;z={'x' * size}."

    def peak_mib():
        status = Path(f"/proc/{ada.gateway.process.pid}/status").read_text()
        return int(re.search(r"VmHWM:\s*(\d+)", status)[1]) / 1024

    refused, before = requests.get(f"{ada.url}/?{query}", headers=headers), peak_mib()
    assert ada.explain(refused)["mistakes"] == []
    assert peak_mib() - before < 128


def test_a_secret_cannot_be_guessed_in_short_pieces(operator):
    ada = operator()
    ada.gateway.reload(f'"{KEY}"', '"c0#tiger$lily and-a-long-rest-of-the-secret"')

    def mistakes(key):
        headers = hawk(ada.url + "/", "", credentials=ALICE | {"key": key})
        return ada.explain(requests.post(ada.url, headers=headers))["mistakes"]

    assert [mistakes(piece) for piece in ["c0", "c0#tiger", b"\xc0"]] == [[], [], []]
    assert "lost its end" in mistakes("c0#tiger$lily and-a-long-rest-of-the-secre")[0]


def test_the_kept_are_bounded_and_a_flood_pushes_out_its_own_kind(operator):
    ada = operator("keep_refusals = 6\nmax_kept = '40KiB'")
    rare = requests.get(ada.url, headers={"Authorization": "Bearer wrong"})
    flood = [requests.get(ada.url).headers["X-Request-ID"] for _ in range(20)]
    kept = [row["request_id"] for row in ada.get("refusals").json()["rows"]]
    assert kept == [*flood[:-6:-1], rare.headers["X-Request-ID"]]

    for _ in range(5):
        requests.get(ada.url, headers={"X-Padding": "x" * 15_000})
    assert ada.get("refusals").json()["total"] == 3 and ada.explain(rare)

    ada.gateway.reload("max_kept = '40KiB'", "keep_for = '1s'")
    eventually(lambda: ada.get("refusals").json()["total"] == 0, "the refusals to expire")


def test_nothing_is_kept_unless_it_is_configured(operator):
    ada = operator("")
    request_id = requests.get(ada.url).headers["X-Request-ID"]
    assert "set `keep_refusals`" in ada.command(request_id, check=False).stderr
    ada.gateway.reload(GUARD, GUARD + "keep_refusals = 5")
    assert ada.get("diagnosis", id=request_id).status_code == 404
    assert ada.explain(requests.get(ada.url))["reason"] == "no_credential"
    ada.gateway.reload("keep_refusals = 5", "")
    assert ada.get("refusals").json() == {"keeping": False, "rows": [], "total": 0}
    wrong = ["--admin", ada.admin, "-u", f"{ADA[0]}:wrong"]
    assert "401" in cli(ada.gateway.folder, "explain", "--id", "a", *wrong, check=False).stderr


@pytest.mark.parametrize("guard", ["ci", "partners", "machines"])
def test_the_file_supplies_the_address_and_the_credential(start, upstream, tmp_path, guard):
    (tmp_path / "staff.htpasswd").write_text("ada:{SHA}" + "A" * 27 + "=")
    listener, options = "address = 'unix:admin.sock'", []
    if guard == "machines":
        self_signed(tmp_path, "host")
        listener = f"address = '127.0.0.1:{free_port()}'\n"
        listener += "tls = { cert = 'host.pem', key = 'host.key' }\n"
        listener += "[auth.machines]\nscheme = 'client-cert'\nca = { file = 'host.pem' }"
        options = ["--cacert", "host.pem", "--cert", "host.pem", "--key", "host.key"]
    console = f"[admin.console]\nauth = ['staff', '{guard}']\nkeep_refusals = 5\n"
    gateway = start(f"{SOURCES}[admin]\n{listener}\n{console}{upstream.route('ci')}")
    request_id = requests.get(gateway.url).headers["X-Request-ID"]
    assert "no_credential" in cli(tmp_path, "explain", "--id", request_id, *options).stdout
