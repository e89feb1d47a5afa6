"""A session's life: refresh, its end, its secret, its size, and a fleet."""

import http.client
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import requests
from harness import cli, eventually, free_port
from people import (
    ACCOUNTS,
    COOKIE_SECRET,
    OFFLINE,
    REFRESHING,
    Person,
    account,
    provider_for,
    route,
    source,
    until_due,
)
from stores import Redis


@pytest.fixture
def port():
    return free_port()


@pytest.fixture
def idp(tmp_path, port):
    with provider_for(tmp_path, f"http://127.0.0.1:{port}") as running:
        yield running


@pytest.fixture
def sign_in(start, idp, port, upstream):
    def sign_in(more, login="staff", rest=""):
        gateway = start(source(idp.issuer, more) + route(upstream) + rest, port=port)
        person = Person(login)
        assert person.sign_in(gateway.url).text == login
        return gateway, person

    return sign_in


def test_concurrent_requests_share_one_refresh(sign_in, idp):
    gateway, person = sign_in(REFRESHING)
    cookies = person.own_cookies()
    for calls in [2, 3]:
        until_due()
        with ThreadPoolExecutor(12) as pool:
            sent = [pool.submit(requests.get, gateway.url, cookies=cookies) for _ in range(12)]
        # This one left the browser before the new cookie came.
        responses = [*(one.result() for one in sent), requests.get(gateway.url, cookies=cookies)]
        assert {(one.text, one.headers["Cache-Control"]) for one in responses} == {
            ("staff", "no-store")
        }
        assert idp.count("/token") == calls
        cookies = responses[-1].cookies.get_dict()


def test_a_refresh_follows_the_life_of_the_tokens(start, port, upstream, tmp_path):
    with provider_for(tmp_path, f"http://127.0.0.1:{port}", ttl={"AccessToken": 3}) as idp:
        gateway, person = start(source(idp.issuer, OFFLINE) + route(upstream), port=port), Person()
        person.sign_in(gateway.url)
        eventually(lambda: "Set-Cookie" in person.get(gateway.url).headers, "a refresh")
        assert idp.count("/token") == 2 and person.get(gateway.url).text == "staff"


def test_a_refresh_brings_the_providers_changes(sign_in, idp):
    gateway, person = sign_in(REFRESHING + 'groups = "ops"')
    other = Person("outsider")
    assert other.sign_in(gateway.url).ok
    idp.set_accounts({"staff": account("staff@example.com", groups=["alumni"])})
    until_due()
    assert gateway.verdict(person.get(gateway.url)) == (403, "insufficient_claims")
    assert gateway.verdict(other.get(gateway.url)) == (401, "revoked")
    assert other.open(gateway.url).status_code == 302


def test_a_refresh_without_an_id_token_keeps_no_old_userinfo(start, port, upstream, tmp_path):
    with provider_for(tmp_path, f"http://127.0.0.1:{port}", conformIdTokenClaims=True) as idp:
        people = source(idp.issuer, REFRESHING + 'groups = "ops"')
        gateway, person = start(people + route(upstream), port=port), Person()
        assert person.sign_in(gateway.url).ok
        idp.omit("id_token")
        until_due()
        assert person.get(gateway.url).ok
        idp.set_accounts({"staff": {"name": "In no group"}})
        until_due()
        assert gateway.verdict(person.get(gateway.url)) == (403, "insufficient_claims")


def test_a_public_client_signs_in_refreshes_and_signs_out(start, idp, port, upstream):
    people = source(idp.issuer, REFRESHING).replace('"gateway"', '"public"')
    people = people.replace("client_secret", "# client_secret")
    gateway, person = start(people + route(upstream), port=port), Person()
    assert person.sign_in(gateway.url).text == "staff"
    until_due()
    assert person.get(gateway.url).text == "staff" and idp.count("/token") == 2
    copy = person.own_cookies()
    assert person.open(f"{gateway.url}/oauth2/sign_out").is_redirect
    # After a restart, only the provider knows that the session has ended.
    gateway.kill()
    gateway.start()
    until_due()
    assert gateway.verdict(requests.get(gateway.url, cookies=copy)) == (401, "revoked")


def test_a_refused_request_still_gets_the_new_cookie(sign_in, upstream):
    rest = route(upstream, "/closed", more='allow = "people:nobody"')
    gateway, person = sign_in(REFRESHING, rest=rest)
    before = person.own_cookies()
    until_due()
    assert person.get(f"{gateway.url}/closed").status_code == 403
    assert person.own_cookies() != before


def test_a_source_that_refuses_the_person_still_hands_over_one_new_cookie(sign_in, idp, upstream):
    rest = (
        source(idp.issuer, REFRESHING + 'groups = "ops"', "ops")
        + route(upstream, "/ops", ["ops"])
        + route(upstream, "/either", ["ops", "people"])
    )
    gateway, person = sign_in(REFRESHING, "guest", rest)
    for path, status in [("/ops", 403), ("/either", 200)]:
        until_due()
        response = person.get(gateway.url + path)
        assert response.status_code == status
        assert len(response.raw.headers.getlist("Set-Cookie")) == 1


def test_an_outage_gives_503_and_keeps_the_session(sign_in, idp):
    gateway, person = sign_in(REFRESHING)
    idp.process.terminate()
    until_due()
    response = person.open(gateway.url)
    assert gateway.verdict(response) == (503, "issuer_unavailable")
    assert "Set-Cookie" not in response.headers


def test_an_outage_of_userinfo_loses_no_rotated_refresh_token(sign_in, idp):
    gateway, person = sign_in(REFRESHING)
    idp.fail("/me")
    until_due()
    for _ in range(2):
        assert gateway.verdict(person.get(gateway.url)) == (503, "issuer_unavailable")
    idp.fail()
    # The gateway forgets the provider's answers, as it would within a minute.
    gateway.kill()
    gateway.start()
    response = person.get(gateway.url)
    assert (response.status_code, response.text) == (200, "staff")


def test_no_sign_in_begins_without_the_issuers_document(start, upstream):
    gateway = start(source(upstream.url) + route(upstream))
    assert gateway.verdict(Person().open(gateway.url)) == (503, "keys_unavailable")


@pytest.mark.parametrize("keys", [REFRESHING + 'max_session = "4s"', 'refresh_interval = "4s"'])
def test_a_session_ends_however_active(sign_in, keys):
    gateway, person = sign_in(keys)
    cookies, end = person.own_cookies(), time.monotonic() + 4.5
    while (response := requests.get(gateway.url, cookies=cookies)).ok:
        cookies = response.cookies.get_dict() or cookies
        assert time.monotonic() < end + 2
        time.sleep(0.2)
    assert gateway.verdict(response) == (401, "expired")


def test_sign_out_ends_copies_of_the_cookie(sign_in, start, idp, upstream, tmp_path):
    gateway, person = sign_in(REFRESHING)
    second = start(source(idp.issuer, REFRESHING) + route(upstream), tmp_path / "second")
    copy = person.own_cookies()
    location = person.open(f"{gateway.url}/oauth2/sign_out").headers["Location"]
    assert location.startswith(f"{idp.issuer}/session/end?") and "id_token_hint=" in location
    assert person.open(location).status_code == 200 and not person.own_cookies()
    gateway.reload("", "")
    assert gateway.verdict(requests.get(gateway.url, cookies=copy)) == (401, "revoked")
    until_due()
    assert second.verdict(requests.get(second.url, cookies=copy)) == (401, "revoked")
    assert "You have signed out" in person.open(f"{gateway.url}/oauth2/sign_out").text


def test_the_secret_rotates(sign_in):
    gateway, person = sign_in("")
    old, new = f'"{COOKIE_SECRET}"', f'"{COOKIE_SECRET[::-1]}"'
    gateway.reload(old, f"[{new}, {old}]")
    newcomer = Person("guest")
    assert person.get(gateway.url).ok and newcomer.sign_in(gateway.url).ok
    gateway.reload(f", {old}", "")
    assert newcomer.get(gateway.url).ok
    assert gateway.verdict(person.get(gateway.url)) == (401, "bad_signature")


def test_large_claims_are_split_over_cookies(sign_in, idp):
    gateway, person = sign_in(REFRESHING + 'groups = "ops"', "large")
    parts = person.own_cookies()
    assert len(parts) == 6 and all(len(name + value) < 4096 for name, value in parts.items())
    idp.set_accounts(ACCOUNTS | {"large": ACCOUNTS["staff"]})
    until_due()
    assert person.get(gateway.url).ok and len(person.own_cookies()) == 1

    assert gateway.verdict(Person("huge").sign_in(gateway.url))[0] == 403
    assert "send fewer claims" in gateway.entry["detail"]


def test_explain_uses_up_no_refresh_token(sign_in, idp, tmp_path):
    gateway, person = sign_in(REFRESHING)
    [(name, value)] = person.own_cookies().items()
    until_due()
    shown = cli(tmp_path, "explain", "curl", "-b", f"{name}={value}", gateway.url).stdout
    assert "admitted as people:staff" in shown and "staff@Example.com" in shown
    assert "needs a refresh" in shown and idp.count("/token") == 1
    bare = cli(tmp_path, "explain", "curl", gateway.url, check=False).stdout
    assert f"the redirect URL {gateway.url}/oauth2/callback" in bare


def test_a_reload_keeps_a_stream_and_uses_up_no_refresh_token(sign_in, idp, upstream):
    gateway, person = sign_in(REFRESHING)
    [(name, value)] = person.own_cookies().items()
    until_due()
    upload = http.client.HTTPConnection("127.0.0.1", gateway.port)
    upload.request("POST", "/", b"a", {"Cookie": f"{name}={value}", "Content-Length": "2"})
    eventually(lambda: idp.count("/token") == 2, "a refresh")
    # Past the time for which the refresh's answer is used again.
    time.sleep(11)
    gateway.reload("", "")
    upload.send(b"b")
    assert upload.getresponse().status == 200 and upstream.seen[-1][2] == b"ab"
    assert idp.count("/token") == 2


def test_one_gateway_of_a_fleet_refreshes(sign_in, start, idp, upstream, tmp_path):
    with Redis() as redis:
        store = f'[store]\nredis = "{redis.url}"\n'
        first, person = sign_in(REFRESHING, rest=store)
        second = start(source(idp.issuer, REFRESHING) + route(upstream) + store, tmp_path / "b")
        old = person.own_cookies()
        until_due()

        def ask(gateway):
            return requests.get(f"{gateway.url}/a?b", cookies=old, allow_redirects=False)

        with ThreadPoolExecutor(8) as pool:
            responses = list(pool.map(ask, [first, second] * 4))
        assert [one.status_code for one in responses] in ([200, 307] * 4, [307, 200] * 4)
        assert idp.count("/token") == 2
        passed, repeated = sorted(responses[:2], key=lambda one: one.status_code)
        assert repeated.headers["Location"] == "/a?b"
        until_due()
        assert requests.get(repeated.url, cookies=passed.cookies.get_dict()).text == "staff"
