"""Signing in at oidc-provider: the flow, the rules, and what other sites can do."""

import re
from types import SimpleNamespace
from urllib.parse import parse_qsl, quote, urlsplit

import pytest
import requests
from harness import cli, free_port
from people import COOKIE_SECRET, PAGE, Person, provider_for, route, source

TOKEN = "a-token-for-a-program"


@pytest.fixture(scope="module")
def idp(tmp_path_factory):
    port = free_port()
    sites = [f"http://127.0.0.1:{port}", "https://tool.example.com/outer"]
    with provider_for(tmp_path_factory.mktemp("idp"), *sites) as running:
        yield SimpleNamespace(issuer=running.issuer, port=port, count=running.count)


@pytest.fixture
def serve(start, idp, upstream):
    def serve(more="", routes=None):
        return start(source(idp.issuer, more) + (routes or route(upstream)), port=idp.port)

    return serve


def signed_in(gateway, login="staff"):
    person = Person(login)
    assert person.sign_in(gateway.url).status_code == 200
    return person


def test_a_person_returns_to_the_first_page(serve, upstream):
    gateway = serve('claim_headers = { email = "X-Email" }')
    person, url = Person(), f"{gateway.url}/reports?year=2026&q=a%20b"
    first = person.open(url)
    assert gateway.verdict(first) == (302, "no_credential") and not upstream.seen
    asked = dict(parse_qsl(urlsplit(first.headers["Location"]).query))
    assert asked["code_challenge_method"] == "S256" and asked["scope"] == "openid email profile"
    assert len({asked["state"], asked["nonce"], asked["code_challenge"]}) == 3

    back = person.open(person.visit_provider(first.headers["Location"]))
    assert back.headers["Location"] == url and back.headers["Cache-Control"] == "no-store"
    assert "; Path=/; HttpOnly; SameSite=Lax" in back.headers["Set-Cookie"]
    assert not person.own_cookies("attempt")
    assert person.open(url).text == "staff"
    assert upstream.seen[0][1]["X-Email"] == "staff@Example.com"
    assert gateway.verdict(back) == (302, None)
    assert [e["subject"] for e in gateway.log() if e["route"] == "(callback)"] == ["staff"]


def test_no_target_leads_to_another_site(serve):
    gateway, person = serve(), Person()
    odd = ["//other.test/", "/\\other.test", "https://other.test/", "@other.test", ".other.test"]
    for target in [*odd, "/\t/other.test", "/a\r\nX: y", "", "/é", "/a?" + "b" * 5000]:
        url = f"{gateway.url}/oauth2/sign_in?rd={quote(target, safe='')}"
        location = person.open(person.visit_provider(url)).headers["Location"]
        assert re.fullmatch(rf"{gateway.url}/[!-\[\]-~]*", location), target
    assert location == f"{gateway.url}/a"


def test_scripts_get_401(serve):
    gateway = serve()
    for headers in [
        {},
        {"Accept": "application/json"},
        PAGE | {"Sec-Fetch-Mode": "cors"},
        PAGE | {"X-Requested-With": "XMLHttpRequest"},
        PAGE | {"Sec-Fetch-Mode": "navigate", "Sec-Fetch-Dest": "iframe"},
    ]:
        response = requests.get(gateway.url, headers=headers, allow_redirects=False)
        assert response.status_code == 401 and "Set-Cookie" not in response.headers
    form = requests.post(gateway.url, headers=PAGE, allow_redirects=False)
    assert form.status_code == 401 and 'href="/oauth2/sign_in"' in form.text


def test_a_callback_counts_only_in_the_browser_that_began_it(serve, idp):
    gateway, person, other = serve(), Person(), Person("guest")
    callback, others = person.visit_provider(gateway.url), other.visit_provider(gateway.url)
    calls = idp.count("/token")
    for browser, url in [
        (Person(), callback),
        (other, callback),
        (person, re.sub(r"(state=\w{8})\w+", r"\1", callback)),
        (person, callback + "&state=00"),
        (person, callback.replace("iss=http", "iss=https")),
        (person, callback.replace("iss=", "other=")),
    ]:
        refused = browser.open(url)
        assert gateway.verdict(refused) == (401, "policy") and not browser.own_cookies()
        assert refused.headers["X-Request-ID"] in refused.text
    assert idp.count("/token") == calls

    # PKCE ties a code to its own attempt.
    stolen = re.sub(r"code=[^&]+", re.search(r"code=[^&]+", callback)[0], others)
    assert other.open(stolen).status_code == 401 and not other.own_cookies()
    assert person.open(callback).status_code == 302
    assert person.open(callback).status_code == 401


def test_the_id_token_must_have_the_nonce(serve):
    gateway, person = serve(), Person()
    location = person.open(gateway.url).headers["Location"]
    refused = person.sign_in(location.replace("nonce=", "nonce=0"))
    assert gateway.verdict(refused) == (401, "policy") and "`nonce`" in gateway.entry["detail"]


def test_a_person_cannot_take_max_age_out_of_the_sign_in(serve):
    gateway, person = serve('request_parameters = { max_age = "60" }'), Person()
    location = person.open(gateway.url).headers["Location"]
    assert gateway.verdict(person.sign_in(location.replace("&max_age=60", ""))) == (401, "policy")
    assert "`auth_time`" in gateway.entry["detail"] and not person.own_cookies()
    assert person.sign_in(gateway.url).text == "staff"


def test_a_code_never_goes_to_another_provider(start, upstream, tmp_path):
    port = free_port()
    site = f"http://127.0.0.1:{port}"
    (tmp_path / "b").mkdir()
    with provider_for(tmp_path, site) as own, provider_for(tmp_path / "b", site) as other:
        for one in [own, other]:
            one.omit("authorization_response_iss_parameter_supported")
        sources = source(own.issuer) + source(other.issuer, "#", "partners")
        routes = route(upstream) + route(upstream, "/partners", ["partners"])
        gateway, person = start(sources + routes, port=port), Person()

        def without_iss(url):
            return person.open(re.sub(r"&iss=[^&]+", "", person.visit_provider(url)))

        # The other provider passes the person on to their own.
        location = person.open(f"{site}/partners").headers["Location"]
        refused = without_iss(location.replace(other.issuer, own.issuer))
        assert other.count("/token") == 0 and gateway.verdict(refused) == (401, "policy")
        assert person.sign_in(site).text == "staff"
        gateway.reload("#", 'redirect_url = "/partners/callback"')
        assert without_iss(f"{site}/oauth2/sign_in").status_code == 302


def test_the_providers_refusals_are_named_in_the_log(serve):
    gateway, person = serve(), Person()
    silent = person.sign_in(person.open(gateway.url).headers["Location"] + "&prompt=none")
    assert gateway.verdict(silent)[0] == 403 and "login_required" in gateway.entry["detail"]
    gateway.reload("the secret", "no secret")
    assert gateway.verdict(person.sign_in(gateway.url)) == (503, "issuer_unavailable")
    assert "`client_secret`" in gateway.entry["detail"]


def test_tabs_sign_in_side_by_side_and_leave_few_cookies(serve):
    gateway, person = serve('client_auth = "post"'), Person()
    tabs = [person.open(f"{gateway.url}/{n}").headers["Location"] for n in range(40)]
    assert len(person.own_cookies("attempt")) < 16
    for n in [39, 37]:
        assert person.sign_in(tabs[n]).url == f"{gateway.url}/{n}"


@pytest.mark.parametrize(
    ("rule", "admitted"),
    [
        ("", "staff guest outsider unverified"),
        ('email_domains = "example.com"', "staff guest"),
        ('email_domains = "example.com"\nunverified_email = "trust"', "staff guest unverified"),
        ('unverified_email = "refuse"', "staff guest outsider"),
        ('subject_claim = "email"', "staff guest outsider"),
        ('groups = ["dev", "ops"]', "staff outsider unverified"),
        ('groups = "ops"\nemail_domains = "example.com"', "staff"),
    ],
)
def test_rules(serve, rule, admitted):
    gateway = serve(rule)
    for login in ["staff", "guest", "outsider", "unverified"]:
        response = Person(login).sign_in(gateway.url)
        if login in admitted.split():
            assert response.status_code == 200, login
        else:
            assert gateway.verdict(response) == (403, "insufficient_claims"), login
            assert 'action="/oauth2/sign_out"' in response.text


def test_rules_of_a_route_and_of_a_second_source(serve, idp, upstream):
    routes = (
        source(idp.issuer, 'groups = "ops"', "ops")
        + source(idp.issuer, 'request_parameters = { max_age = "60" }', "recent")
        + route(upstream)
        + route(upstream, "/claim", more='claims = { groups = "ops" }')
        + route(upstream, "/source", ["ops"])
        + route(upstream, "/recent", ["recent"])
    )
    gateway = serve(routes=routes)
    for login, status in [("staff", 200), ("guest", 403)]:
        person = signed_in(gateway, login)
        for path in ["/claim", "/source"] * 2:
            assert person.open(gateway.url + path).status_code == status
    # A source that asks the provider for more has sessions of its own.
    assert person.open(f"{gateway.url}/recent").status_code == 302
    assert person.sign_in(f"{gateway.url}/recent").status_code == 200


def test_claims_that_only_userinfo_has(start, upstream, tmp_path):
    port = free_port()
    with provider_for(tmp_path, f"http://127.0.0.1:{port}", conformIdTokenClaims=True) as idp:
        rules = 'groups = "ops"\nemail_domains = "example.com"'
        gateway = start(source(idp.issuer, rules) + route(upstream), port=port)
        signed_in(gateway)
        gateway.reload("groups =", "userinfo = false\ngroups =")
        assert Person().sign_in(gateway.url).status_code == 403


def test_other_sites_cannot_change_state(serve, upstream):
    routes = route(upstream, more='failure_limit = "2 per hour"')
    gateway = serve('trusted_origins = "https://app.example.com"', routes)
    person, foreign = signed_in(gateway), {"Origin": "http://127.0.0.1:1"}
    socket = {"Connection": "Upgrade", "Upgrade": "websocket", "Sec-WebSocket-Version": "13"}
    for method, path, headers in [
        ("POST", "/", foreign),
        ("PUT", "/", {"Origin": "null"}),
        ("DELETE", "/", {"Sec-Fetch-Site": "same-site"}),
        ("POST", "/", {"Sec-Fetch-Site": "cross-site", "Origin": "http://app.example.com"}),
        ("GET", "/", foreign | socket),
        ("GET", "/?_method=DELETE", {"Sec-Fetch-Site": "cross-site"}),
        ("GET", "/?%5Fmethod=DELETE", {"Sec-Fetch-Site": "cross-site"}),
        ("GET", "/?a=b;.method=PUT", {"Sec-Fetch-Site": "cross-site"}),
        ("GET", "/?x-http-method-override=PUT", {"Sec-Fetch-Site": "cross-site"}),
        ("GET", "/", foreign | {"X-HTTP-Method-Override": "DELETE"}),
        ("GET", "/oauth2/sign_out", {"Sec-Fetch-Site": "cross-site"}),
        ("GET", "/oauth2/sign_out", {"Sec-Fetch-Site": "none", "Sec-Purpose": "prefetch"}),
    ]:
        response = person.request(method, gateway.url + path, headers=headers)
        assert gateway.verdict(response) == (403, "cross_site"), (method, headers)
    assert len(upstream.seen) == 1
    for method, headers in [
        ("GET", foreign | {"Sec-Fetch-Site": "cross-site"}),
        ("POST", {}),
        ("POST", {"Origin": gateway.url}),
        ("POST", {"Origin": "null", "Sec-Fetch-Site": "same-origin"}),
        ("POST", {"Origin": "https://app.example.com", "Sec-Fetch-Site": "same-site"}),
        ("GET", {"Origin": gateway.url} | socket),
    ]:
        assert person.request(method, gateway.url, headers=headers).text == "staff", headers


def test_no_upstream_gets_our_cookies(serve, upstream):
    routes = (
        f'[auth.api]\nscheme = "bearer"\ntokens.program = "{TOKEN}"'
        + route(upstream)
        + route(upstream, "/open", ["anonymous"])
        + route(upstream, "/api", ["api"])
        + route(upstream, "/shadow", ["api"], 'mode = "shadow"')
    )
    gateway = serve(routes=routes)
    [(name, value)] = signed_in(gateway).own_cookies().items()
    for path in ["/", "/open", "/api", "/shadow"]:
        for sent, passed in [
            (f"a=1; {name}={value};b=2; __Host-countersign-attempt0=x", ["a=1; b=2"]),
            (f"{name}={value}", None),
        ]:
            headers = {"Cookie": sent, "Authorization": f"Bearer {TOKEN}"}
            assert requests.get(gateway.url + path, headers=headers).status_code == 200
            assert upstream.seen[-1][1].get_all("Cookie") == passed


def test_a_bad_cookie_admits_nobody_and_vetoes_nothing(serve, upstream):
    routes = (
        f'[auth.api]\nscheme = "bearer"\ntokens.program = "{TOKEN}"'
        + route(upstream, auth=["people", "api"])
        + route(upstream, "/open", ["people", "anonymous"])
    )
    gateway = serve(routes=routes)
    [(name, value)] = signed_in(gateway).own_cookies().items()
    changed = value[:50] + ("A" if value[50] != "A" else "B") + value[51:]
    for text in [changed, value[:-4], "2" + value[1:], "9" + value[1:], "1.", "x"]:
        cookie = {"Cookie": f"{name}={text}"}
        assert requests.get(gateway.url, headers=cookie).status_code == 401
        assert Person().open(gateway.url, cookie).status_code == 302
        response = requests.get(f"{gateway.url}/open", headers=cookie)
        assert (response.status_code, response.text) == (200, "")
        bearer = cookie | {"Authorization": f"Bearer {TOKEN}"}
        assert requests.get(gateway.url, headers=bearer).text == "program"
    elsewhere = {"Cookie": f"{name}={value}", "Host": "other.example.com"}
    assert gateway.verdict(requests.get(gateway.url, headers=elsewhere)) == (401, "policy")


def test_a_public_url_and_a_host_without_the_source(serve, upstream):
    public = "https://tool.example.com/outer"
    routes = route(upstream, "/app", more=f'host = "127.0.0.1"\npublic_url = "{public}"')
    gateway, person = serve(routes=routes + route(upstream, auth=["anonymous"])), Person()
    first = person.open(f"{gateway.url}/app/x")
    attempt = first.headers["Set-Cookie"]
    assert attempt.startswith("__Host-") and attempt.endswith("; Secure")
    callback = person.visit_provider(first.headers["Location"]).replace(public, gateway.url)
    back = person.open(callback, {"Cookie": attempt.split(";")[0]})
    assert back.headers["Location"] == f"{public}/app/x"
    session = back.headers["Set-Cookie"].split(";")[0]
    assert person.open(f"{gateway.url}/app", {"Cookie": session}).text == "staff"
    planted = {"Cookie": session.removeprefix("__Host-")}
    assert person.open(f"{gateway.url}/app", planted).status_code == 302

    assert person.open(callback, {"Host": "other.example.com"}).status_code == 200
    assert upstream.seen[-1][0].startswith("/oauth2/callback?")


def test_a_whole_redirect_url_behind_a_tls_terminator(start, upstream, tmp_path):
    site, host = "https://tool.example.com", {"Host": "tool.example.com"}
    with provider_for(tmp_path, f"{site}/a") as idp:
        keys = f'redirect_url = "{site}/a/oauth2/callback"'
        gateway, person = start(source(idp.issuer, keys) + route(upstream)), Person()
        first = person.open(f"{gateway.url}/x?y", host)
        callback = person.visit_provider(first.headers["Location"]).replace(site, gateway.url)
        back = person.open(callback, host | {"Cookie": first.headers["Set-Cookie"].split(";")[0]})
        assert back.headers["Location"] == f"{site}/x?y"
        assert re.match(r"__Host-[^,]*; Secure", back.headers["Set-Cookie"])
        session = {"Cookie": back.headers["Set-Cookie"].split(";")[0]}
        for origin, status in [(site, 200), (site.replace("https", "http"), 403)]:
            response = requests.post(gateway.url, headers=host | session | {"Origin": origin})
            assert response.status_code == status

        assert gateway.verdict(person.open(gateway.url, session)) == (401, "policy")
        assert "another host" in gateway.entry["detail"]
        person.open(f"{gateway.url}/a/oauth2/sign_out", host | session)
        assert gateway.verdict(requests.get(gateway.url, headers=host | session))[1] == "revoked"


def test_init_request_and_metrics(idp, start, upstream, tmp_path):
    listen = ["--listen", f"127.0.0.1:{idp.port}"]
    made = cli(tmp_path, "init", "--scheme", "oidc", "--upstream", upstream.url, *listen)
    assert not made.stderr
    path = tmp_path / "countersign.toml"
    text = path.read_text().replace("https://id.example.com", idp.issuer)
    text = text.replace("# email_domains", "email_domains")
    path.write_text(text + '[admin]\naddress = "127.0.0.1:0"\n')
    gateway = start(None)
    claims = ["--claim", "email=a@example.com", "--claim", "email_verified=true"]
    assert cli(tmp_path, "request", *claims, gateway.url).stdout.startswith("client")
    assert cli(tmp_path, "request", *claims[:2], gateway.url, check=False).returncode
    gateway.verdict(requests.get(f"{gateway.url}/oauth2/callback"))
    metrics = requests.get(f"{gateway.others[0]}/metrics").text
    assert 'route="(callback)",source="clients",reason="policy",status="4xx"} 1' in metrics


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (COOKIE_SECRET, "0a1b2c3d", "could be guessed"),
        ("#", 'request_parameters = { state = "x" }', "the gateway decides"),
        ("#", 'redirect_url = "callback"', 'write "/oauth2/callback"'),
        ("#", 'redirect_url = "/a/sign_out"', 'write "/oauth2/callback"'),
        ("#", 'email_domains = "@example.com"', "write a domain"),
        ("#", 'trusted_origins = "*"', "write an origin"),
        ("http://127.0.0.1:1", "https://accounts.google.com", "anyone can get an account"),
    ],
)
def test_check_names_mistakes(tmp_path, upstream, old, new, message):
    text = source("http://127.0.0.1:1", "#").replace(old, new) + route(upstream)
    (tmp_path / "countersign.toml").write_text(f"[[listen]]\naddress = '127.0.0.1:0'\n{text}")
    result = cli(tmp_path, "check", "--strict", check=False)
    assert result.returncode and message in result.stderr
