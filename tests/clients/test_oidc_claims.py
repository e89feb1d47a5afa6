"""Which of the provider's statements the rules may rely on."""

import pytest
from harness import free_port
from people import Person, provider_for, route, source


@pytest.fixture
def port():
    return free_port()


def test_userinfo_says_nothing_about_the_sign_in(start, port, upstream, tmp_path):
    profile = {"name": "Ada", "acr": "mfa", "amr": ["otp"], "scope": "write", "scp": "write"}
    released = {"openid": ["sub"], "profile": list(profile)}
    options = {"claims": released, "conformIdTokenClaims": True}
    rules = {
        "/": 'claims = { name = "Ada" }',
        "/acr": 'claims = { acr = "mfa" }',
        "/amr": 'claims = { amr = "otp" }',
        "/scope": 'scopes = "write"',
    }
    with provider_for(tmp_path, f"http://127.0.0.1:{port}", **options) as idp:
        idp.set_accounts({"staff": profile})
        routes = "".join(route(upstream, path, more=rule) for path, rule in rules.items())
        gateway, person = start(source(idp.issuer) + routes, port=port), Person()
        assert person.sign_in(gateway.url).text == "staff"
        statuses = [person.open(gateway.url + path).status_code for path in rules]
        assert statuses == [200, 403, 403, 403]


def test_a_scope_counts_only_if_the_provider_names_it(start, port, upstream, tmp_path):
    with provider_for(tmp_path, f"http://127.0.0.1:{port}") as idp:
        gateway = start(source(idp.issuer, 'scopes = "write"') + route(upstream), port=port)
        assert Person().sign_in(gateway.url).text == "staff"
        # A provider may leave `scope` out if it grants all that it was asked for.
        idp.omit("scope")
        person = Person("guest")
        location = person.open(gateway.url).headers["Location"]
        assert "%20write" in location
        response = person.sign_in(location.replace("%20write", ""))
        assert gateway.verdict(response) == (403, "insufficient_claims")


def test_a_source_without_userinfo_has_sessions_of_its_own(start, port, upstream, tmp_path):
    with provider_for(tmp_path, f"http://127.0.0.1:{port}", conformIdTokenClaims=True) as idp:
        sources = source(idp.issuer, "userinfo = false", "bare") + source(idp.issuer)
        rule = 'claims = { groups = "ops" }'
        routes = route(upstream, more=rule) + route(upstream, "/bare", ["bare"], rule)
        gateway, person = start(sources + routes, port=port), Person()
        assert person.sign_in(gateway.url).status_code == 200
        assert person.sign_in(f"{gateway.url}/bare").status_code == 403
