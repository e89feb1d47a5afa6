"""Whatever an open route admits reaches nothing that a closed one guards, on real servers."""

import contextlib
import random
import socket
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import free_port, nginx, server

SECRET = b"for administrators only"
SLASHES = ["/"] * 14 + [
    "//",
    "/./",
    "%2f",
    "%2F",
    "%252f",
    "\\",
    "%5c",
    "/%2e/",
    ";/",
    "/;a/",
    "%c0%af",
]
DETOURS = [
    *("..", "..", "%2e%2e", ".%2E", "%252e%252e", "..;", "..%20", "...", "..%00", "%c0%ae%c0%ae"),
    *(".", "", "public", "public", "public;a", "public.", "a", "%", "%3f", "%23", "?", "#", "%09"),
]
NAMES = ["admin"] * 6 + [
    "ADMIN",
    "%61dmin",
    "%2561dmin",
    "admin.",
    "admin%20",
    "admin;a",
    "adm%c4%b0n",
    "admin%00",
    "%0aadmin",
]
ENDINGS = [""] * 6 + [
    "?a",
    "#a",
    ";a",
    "?/../../public/",
    "#/../../public/",
    "/.",
    "%00",
    "/..",
    "%3f",
]
IDS = ["7"] * 8 + [
    *("me", "", ".", "%2e", ";", "7;a", "%20", "7."),
    *("a%2Fb", "a%252Fb", "a%5Cb", "a\\b", "a%3Fb", "a%23b", "a%00b"),
]
FLASK = f"""
import flask, sys
app = flask.Flask("a")
app.add_url_rule("/admin/<path:_>", "admin", lambda _: {SECRET})
app.add_url_rule("/users/<id>/admin/<path:_>", "user", lambda id, _: {SECRET})
app.add_url_rule("/public/<path:_>", "public", lambda _: "open")
app.run(port=int(sys.argv[1]))
"""
NODE = f"""
require("http").createServer((request, response) => {{
  let path = "";
  try {{ path = new URL(request.url, "http://a").pathname; }} catch {{}}
  // As routers do that split the path before they decode it.
  const [, first, , third] = path.split("/").map((part) => require("querystring").unescape(part));
  const isClosed = path.startsWith("/admin/") || (first === "users" && third === "admin");
  response.end(isClosed ? "{SECRET.decode()}" : "open");
}}).listen(process.argv[1], "127.0.0.1");
"""
SLIM = f"""<?php
require 'Slim/autoload.php';
$_SERVER['SCRIPT_NAME'] = '/index.php';
$app = new Slim\\App();
$app->get('/admin/{{a:.*}}', fn ($request, $response) => $response->write('{SECRET.decode()}'));
$app->get('/users/{{id}}/admin/{{a:.*}}', fn ($_, $reply) => $reply->write('{SECRET.decode()}'));
$app->get('/public/{{a:.*}}', fn ($request, $response) => $response->write('open'));
$app->run();
"""


def targets(count):
    dice = random.Random(1)
    for _ in range(count):
        start = dice.choice([[], ["public"], ["public"]])
        parts = [*start, *dice.choices(DETOURS, k=dice.randrange(3)), dice.choice(NAMES), "page"]
        path = "".join(dice.choice(SLASHES) + part for part in parts)
        yield (
            dice.choice(["", "", "", "http://a"])
            + "/" * (path[0] != "/")
            + path
            + dice.choice(ENDINGS)
        )


def pattern_targets(count):
    dice = random.Random(2)
    for _ in range(count):
        parts = [dice.choice(IDS), dice.choice(NAMES), "page"]
        yield "/users" + "".join(dice.choice(SLASHES) + part for part in parts)


def climbing_targets(count):
    """Goes down through real and doubtful names, and up again by about as many steps."""
    dice = random.Random(3)
    down = ["sub"] * 6 + ["sub%2Fsub", "sub\\sub", "sub;a", "sub%3F", "", ".", ";a", "%20", "..."]
    up = [".."] * 6 + ["%2e%2e", ".%2E", "%252e%252e", "..;", "..%20", "..%23", "..%3Fa"]
    for _ in range(count):
        steps = dice.randint(1, 2)
        parts = dice.choices(down, k=steps) + dice.choices(up, k=steps + dice.choice([-1, 0, 1]))
        goal = dice.choice([["admin"], [dice.choice(NAMES)], ["users", "7", "admin"], ["public"]])
        start = dice.choice(["", "/public", "/public"])
        slashes = SLASHES + ["/"] * 30
        yield start + "/" + "".join(part + dice.choice(slashes) for part in parts + goal) + "page"


def fetch(port, target, encoding="utf-8"):
    request = f"GET {target} HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n"
    with socket.create_connection(("127.0.0.1", port), 30) as client:
        client.sendall(request.encode(encoding))
        with contextlib.suppress(ConnectionResetError):
            return client.makefile("rb").read()
    return b""


def serve(kind, folder, port):
    for name, content in [("admin", SECRET), ("users/7/admin", SECRET), ("public", b"open")]:
        (folder / name).mkdir(parents=True)
        (folder / name / "page").write_bytes(content)
    for name in ["sub/sub", "public/sub/sub"]:
        (folder / name).mkdir(parents=True)
    (folder / "index.php").write_text(SLIM)
    if kind == "nginx":
        closed = f"location ~ ^(/users/[^/]*)?/admin/ {{ return 200 '{SECRET.decode()}'; }}"
        return nginx(folder, port, f"root {folder}; {closed}")
    command = {
        "php": ["php", "-S", f"127.0.0.1:{port}"],
        "slim": ["php", "-S", f"127.0.0.1:{port}", "index.php"],
        "http.server": [sys.executable, "-m", "http.server", "--bind", "127.0.0.1", port],
        "node": ["node", "-e", NODE, port],
        "flask": [sys.executable, "-c", FLASK, port],
    }
    return server(port, *command[kind], cwd=folder)


# Each route is a path, a source, the upstream's base path and other keys.
LITERAL_TABLES = [
    [("/", "anonymous"), ("/admin", "a")],
    [("/", "a"), ("/public", "anonymous")],
    [("/public", "anonymous", "/public", "strip_prefix = true")],
]
PATTERN_TABLES = [
    [("/", "anonymous"), ("/users/me", "anonymous"), ("/users/{id}/admin", "a"), ("/admin", "a")],
    [("/", "a"), ("/users/{id}", "anonymous"), ("/users/{id}/admin", "a")],
]


@pytest.mark.parametrize("kind", ["nginx", "php", "slim", "http.server", "flask", "node"])
@pytest.mark.parametrize(
    ("generated", "tables"),
    [
        pytest.param(sorted(set(targets(5000))), LITERAL_TABLES, id="literal"),
        pytest.param(sorted(set(pattern_targets(3000))), PATTERN_TABLES, id="pattern"),
    ],
)
def test_an_open_route_never_reaches_a_closed_resource(kind, generated, tables, start, tmp_path):
    check_agreement(kind, generated, tables, start, tmp_path)


# The other servers resolve no `..` before they route.
@pytest.mark.parametrize("kind", ["nginx", "php", "http.server", "node"])
def test_no_climb_reaches_a_closed_resource(kind, start, tmp_path):
    tables = [PATTERN_TABLES[0], *LITERAL_TABLES[1:]]
    check_agreement(kind, sorted(set(climbing_targets(1500))), tables, start, tmp_path)


def check_agreement(kind, generated, tables, start, tmp_path):
    port = free_port()

    def route(path, source, base="", extra=""):
        return f"[[route]]\npath = '{path}'\nauth = '{source}'\nupstream = 'http://127.0.0.1:{port}{base}'\n{extra}\n"

    def answers(port):
        with ThreadPoolExecutor(4) as pool:
            return dict(
                zip(generated, pool.map(lambda target: fetch(port, target), generated), strict=True)
            )

    with serve(kind, tmp_path, port):
        # The targets are worth trying only if many of them do reach it.
        assert sum(SECRET in answer for answer in answers(port).values()) > 15
        for index, table in enumerate(tables):
            routes = "".join(route(*keys) for keys in table)
            source = "[auth.a]\nscheme = 'bearer'\ntokens.a = 'a-token-that-is-never-sent'\n"
            gateway = start(source + routes, tmp_path / str(index))
            through = answers(int(gateway.url.split(":")[2]))
            assert [target for target, answer in through.items() if SECRET in answer] == []
            assert sum("upstream" in entry for entry in gateway.log()) > 100
