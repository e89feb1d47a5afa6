"""With `sign_as`, no credential crosses the gateway in either direction, however it is spelled."""

import requests
from harness import ROOT, Handler, free_port, run, server
from test_sign_as import BEARER, CALLER, route


def test_an_override_cannot_ask_for_trace(start, upstream):
    gateway = start(route(upstream.url, BEARER))
    for query, headers in [
        ("", {"X-HTTP-Method-Override": "TRACE"}),
        ("", {"X-Method-Override": "track"}),
        ("_method=trace", {}),
    ]:
        response = requests.post(f"{gateway.url}/?{query}", headers=headers)
        assert gateway.verdict(response) == (405, "method_not_allowed")
    assert not upstream.seen
    assert requests.post(f"{gateway.url}/?_method=DELETE").status_code == 200


def test_an_escaped_credential_does_not_come_back(start, upstream):
    class Redirecting(Handler):
        def end_headers(self):
            credential = requests.utils.quote(self.headers["Authorization"], safe="")
            self.send_header("Location", f"/login?refused={credential}")
            self.send_header("Content-Location", "/login?refused=a%2Bb")
            super().end_headers()

    upstream.RequestHandlerClass = Redirecting
    secret = "secret = 'the+upstreams/key+0123456789abcde='"
    gateway = start(
        route(upstream.url, f"scheme = 'bearer', {secret}", path="/token")
        + route(upstream.url, f"scheme = 'basic', id = 'gateways', {secret}", path="/password")
    )
    answers = [requests.get(gateway.url + path).headers for path in ["/token", "/password"]]
    assert [headers.get("Location") for headers in answers] == [None, None]
    assert {headers["Content-Location"] for headers in answers} == {"/login?refused=a%2Bb"}


def test_php_finds_no_token_of_the_caller(start, tmp_path):
    port, script = free_port(), tmp_path / "index.php"
    script.write_text("<?php echo json_encode([$_GET, $_COOKIE]);")
    source = f"[auth.a]\nscheme = 'bearer'\ntokens.alice = '{CALLER}'\ncookie = 'my_token'"
    url = f"http://127.0.0.1:{port}"
    gateway = start(source + route(url, BEARER, "", "a", "/closed") + route(url, BEARER))
    cookies = f"my_token={CALLER}; my.token={CALLER}; my[token={CALLER}; b=2"
    with server(port, "php", "-S", f"127.0.0.1:{port}", script):
        found = [
            run("curl", "-sg", *options, gateway.url + target).stdout.decode()
            for target, *options in [
                ("/?access_token%00a=mine&access[token%00]=mine&a=1",),
                ("/closed", f"-HCookie: {cookies}"),
            ]
        ]
    assert found == ['[{"a":"1"},[]]', '[[],{"b":"2"}]']


def test_a_name_in_brackets_is_removed_too(start, upstream):
    gateway = start(route(upstream.url, BEARER))
    run("curl", "-sg", f"{gateway.url}/?[access_token]=mine&access_token]=mine&a[access_token]=1")
    assert upstream.seen[0][0] == "/?a[access_token]=1"


def test_the_documented_option_keeps_the_upstreams_session_from_the_caller(start, tmp_path):
    port, script = free_port(), tmp_path / "index.php"
    script.write_text(
        """<?php session_start(['save_path' => __DIR__]);
        $_SESSION['user'] ??= $_SERVER['PHP_AUTH_USER'] ?? null;
        echo $_SESSION['user'] ?? 'nobody';"""
    )
    url, basic = f"http://127.0.0.1:{port}", "scheme = 'basic', id = 'gateway', secret = 'hunter22'"
    option = 'strip_response_headers = ["Set-Cookie"]'
    assert option in (ROOT / "docs/sign-as.md").read_text()
    gateway = start(route(url, basic, path="/plain") + route(url, basic, option, path="/stripped"))
    with server(port, "php", "-S", f"127.0.0.1:{port}", script):
        for path, user in [("/plain", "gateway"), ("/stripped", "nobody")]:
            response = requests.get(gateway.url + path)
            assert response.text == "gateway"
            assert requests.get(url, cookies=response.cookies.get_dict()).text == user
