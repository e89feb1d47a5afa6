"""PHP must read the token that the gateway has verified, however a second one is named."""

import http.client
import time

import jwt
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
