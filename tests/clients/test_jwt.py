"""PyJWT."""

import time

import jwt
import pytest
import requests

SECRET = "0123456789abcdef" * 4


@pytest.mark.parametrize("algorithm", ["HS256", "HS384", "HS512"])
def test_fresh_tokens_pass_and_no_others(start, upstream, algorithm):
    source = f"""
        [auth.app]
        scheme = "jwt"
        algorithms = ["{algorithm}"]
        secret = "{SECRET}"
        issuer = "idp"
        audience = "api"
    """
    gateway = start(source + upstream.route("app"))

    def send(token):
        return gateway.verdict(
            requests.get(gateway.url, headers={"Authorization": f"Bearer {token}"})
        )

    def mint(key=SECRET, algorithm=algorithm, **changes):
        claims = {"sub": "alice", "iss": "idp", "aud": "api", "exp": time.time() + 60}
        return jwt.encode(claims | changes, key, algorithm)

    token = mint()
    assert [send(token), send(token)] == [(200, None)] * 2
    assert upstream.seen[0][1]["X-Auth-Subject"] == "alice"

    tampered = mint(sub="root").rsplit(".", 1)[0] + "." + token.rsplit(".", 1)[1]
    assert send(tampered) == (401, "bad_signature")
    assert send(mint(key=SECRET[::-1])) == (401, "bad_signature")
    assert send(mint(key=None, algorithm="none")) == (401, "bad_signature")
    assert send(mint(exp=time.time() - 5)) == (401, "expired")
    assert send(mint(nbf=time.time() + 30)) == (401, "not_yet_valid")
    assert send(mint(aud="other")) == (401, "policy")
    assert len(upstream.seen) == 2


def judge(start, upstream, options=""):
    source = f"[auth.app]\nscheme = 'jwt'\nalgorithms = 'HS256'\nsecret = '{SECRET}'"
    gateway = start(source + upstream.route("app", options=options))

    def verdict(**claims):
        headers = {"Authorization": f"Bearer {jwt.encode(claims, SECRET)}"}
        return gateway.verdict(requests.get(gateway.url, headers=headers))

    return verdict


def test_a_token_is_denied_by_either_of_its_ids(start, upstream):
    verdict, end = judge(start, upstream, "deny_token_ids = 'lost'"), time.time() + 600
    assert verdict(exp=end, jti="a", uti="b") == (200, None)
    assert verdict(exp=end, jti="lost", uti="b") == (403, "not_allowed")
    assert verdict(exp=end, jti="a", uti="lost") == (403, "not_allowed")


def test_a_token_with_times_in_milliseconds_expires(start, upstream):
    verdict, now = judge(start, upstream), int(time.time() * 1000)
    assert verdict(iat=now, exp=now + 600_000) == (200, None)
    assert verdict(iat=now - 900_000, exp=now - 600_000) == (401, "expired")
    for never in [9_999_999_999, 253_402_300_799, 10**12, 10**13 - 1, 2**63 - 1]:
        assert verdict(exp=never) == (200, None), never
