"""An upstream must read the token that was verified, however a second one is written."""

import http.client
import time
from http.cookies import SimpleCookie

import jwt
import requests
from harness import free_port, server

SECRET = "0123456789abcdef" * 4


def test_php_reads_no_token_but_the_verified_one(start, tmp_path):
    port, token = free_port(), jwt.encode({"exp": time.time() + 600}, SECRET)
    script = tmp_path / "index.php"
    script.write_text("<?php echo $_GET['access_token'] ?? $_COOKIE['access_token'] ?? 'none';")
    config = "".join(
        f"""[auth.{name}]
        scheme = "jwt"
        algorithms = "HS256"
        secret = "{SECRET}"
        {name} = "{value}"
        [[route]]
        path = "/{name}"
        auth = "{name}"
        upstream = "http://127.0.0.1:{port}"
        """
        for name, value in [
            ("header", "Authorization"),
            ("query", "access_token"),
            ("cookie", "access_token"),
        ]
    )
    gateway = start(config)

    def get(target, headers):
        connection = http.client.HTTPConnection("127.0.0.1", gateway.port, timeout=20)
        connection.request("GET", target, headers=headers)
        response = connection.getresponse()
        answer = response.read().decode() if response.status == 200 else response.status
        connection.close()
        return answer

    def beside(name):
        return [
            get(f"/header?{name}=other", {"Authorization": f"Bearer {token}"}),
            get(f"/query?access_token={token}&{name}=other", {}),
            get("/cookie", {"Cookie": f"{name}=other; access_token={token}"}),
        ]

    with server(port, "php", "-S", f"127.0.0.1:{port}", script):
        for name in ["access_tokens", "access-token", "my_access_token"]:
            assert beside(name) == ["none", token, token], name
        for name in [
            "access.token",
            "access+token",
            "access[token",
            "%20access_token",
            "access_token[]",
            "access_token%00a",
            "Access_Token",
            "a=1;access_token",
        ]:
            assert beside(name) == [400, 400, 400], name


def test_python_finds_no_second_token_inside_another_cookie(start, upstream):
    token = jwt.encode({"exp": time.time() + 600}, SECRET)
    keys = f"scheme = 'jwt'\nalgorithms = 'HS256'\nsecret = '{SECRET}'\ncookie = 'token'"
    gateway = start(f"[auth.a]\n{keys}" + upstream.route("a"))

    def beside(cookie):
        response = requests.get(gateway.url, headers={"Cookie": f"token={token}; {cookie}"})
        if not response.ok:
            return response.status_code
        return SimpleCookie(upstream.seen[-1][1]["Cookie"])["token"].value

    for cookie in ["a=1 b=2", "a=token=1", "a=1 my_token=2", 'a="my token"', "a=/b?c=1&token=2"]:
        assert beside(cookie) == token, cookie
    for cookie in ["a=1 token=other", "a=1\ttoken = other", "a=1, token=other", "a=,token=other"]:
        assert beside(cookie) == 400, cookie
