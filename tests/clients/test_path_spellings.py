"""Spellings that an upstream tidies into what another route guards."""

import sys
from urllib.parse import quote

from harness import free_port, server
from proxies import caddy
from test_path_agreement import fetch

SOURCE = "[auth.a]\nscheme = 'bearer'\ntokens.a = 'a-token-that-is-never-sent'\n"
DECODES_THEN_PARSES = """
require("http").createServer((request, response) => {
  const { pathname } = new URL(require("querystring").unescape(request.url), "http://a");
  response.end(pathname.startsWith("/admin/") ? "closed" : "open");
}).listen(process.argv[1], "127.0.0.1");
"""
TIDIES_OVERRIDES = """
require("http").createServer((request, response) => {
  response.end(new URL(request.url, "http://a").searchParams.get("_method").trim().toUpperCase());
}).listen(process.argv[1], "127.0.0.1");
"""


def routes(port, closed, opened=("/",)):
    return SOURCE + "".join(
        f"[[route]]\npath = '{path}'\nauth = '{source}'\nupstream = 'http://127.0.0.1:{port}'\n"
        for source, paths in [("a", closed), ("anonymous", opened)]
        for path in paths
    )


def test_letters_beyond_ascii_do_not_hide_a_closed_route(start, tmp_path):
    port = free_port()
    closed = ["/admin", "/keys", "/café", "/wiki/edit", "/İzmir", "/users/{id}/admin"]
    answers = "".join(f"respond {path.replace('{id}', '*')}/x closed\n" for path in closed)
    # Caddy compares in lower case, where a dotted capital I and the Kelvin sign become ASCII.
    targets = [
        *("/admİn/x", "/\u212aeys/x", "/cafÉ/x", "/wİkİ/edİt/x", "/izmir/x", "/users/7/admİn/x"),
        *("/a/../admİn/x", "/wİki/a/../edit/x"),
    ]
    with caddy(tmp_path, port, f"http://:{port} {{\nbind 127.0.0.1\n{answers}respond open\n}}\n"):
        gateway = start(routes(port, closed), tmp_path / "gateway")
        for target in [*targets, *map(quote, targets)]:
            assert fetch(port, target).endswith(b"closed"), target
        for target in [*targets, *map(quote, targets)]:
            assert fetch(gateway.port, target).startswith(b"HTTP/1.1 400"), target
        for target in ["/İ/x", "/cafe/x", "/a/admİn/x", "/wİki/read"]:
            assert fetch(gateway.port, quote(target)).endswith(b"open"), target


def test_an_open_route_in_another_spelling_does_not_hide_a_closed_one_below_it(start, tmp_path):
    port = free_port()
    closed = ["/İzmir/admin", "/Équipe/{id}/keys"]
    answers = "".join(f"respond {path.replace('{id}', '*')} closed\n" for path in closed)
    with caddy(tmp_path, port, f"http://:{port} {{\nbind 127.0.0.1\n{answers}respond open\n}}\n"):
        gateway = start(routes(port, closed, ["/izmir", "/équipe"]), tmp_path / "gateway")
        for target in map(quote, ["/izmir/admin", "/équipe/7/keys", "/izmir/a/../admin"]):
            assert fetch(port, target).endswith(b"closed"), target
            assert fetch(gateway.port, target).startswith(b"HTTP/1.1 400"), target
        for target in map(quote, ["/izmir", "/izmir/a", "/équipe/7"]):
            assert fetch(gateway.port, target).endswith(b"open"), target


def test_routes_that_differ_only_in_such_letters_stay_apart(start, upstream):
    gateway = start(routes(upstream.server_port, ["/maße"], ["/masse"]))
    assert fetch(gateway.port, "/masse").startswith(b"HTTP/1.1 200")
    assert fetch(gateway.port, quote("/maße")).startswith(b"HTTP/1.1 401")


def test_latin_1_does_not_hide_a_closed_route(start, tmp_path):
    port, site = free_port(), tmp_path / "site"
    (site / "año").mkdir(parents=True)
    for name in ["café", "résumé", "gruß", "año/x"]:
        (site / name).write_text("closed")
    (site / "thé").write_text("open")
    with server(port, sys.executable, "-m", "http.server", "--bind", "127.0.0.1", port, cwd=site):
        gateway = start(routes(port, ["/café", "/résumé", "/gruß", "/año"]))
        # With no-break spaces after them, `é` and `ß` make valid UTF-8.
        for target in [
            *("/café", "/año/x", "/résum%C3%A9", "/a/../café"),
            *("/café\xa0", "/café\xa0\xa0", "/gruß\x85", "/a/../gruß\xa0"),
        ]:
            assert fetch(port, target, "latin-1").endswith(b"closed"), target
            assert fetch(gateway.port, target, "latin-1").startswith(b"HTTP/1.1 400"), target
        assert fetch(gateway.port, "/thé", "latin-1").endswith(b"open")


def test_tabs_and_line_breaks_do_not_hide_a_closed_route(start):
    port = free_port()
    with server(port, "node", "-e", DECODES_THEN_PARSES, port):
        gateway = start(routes(port, ["/admin"], ["/", "/public"]))
        for target in [
            *("/ad%09min/x", "/a%0D%0Admin/x", "/public/.%09./admin/x", "/public/.%0a./admin/x"),
            *("/public/%252%09e%252%09e/admin/x", "/a/../ad%09min/x"),
        ]:
            assert fetch(port, target).endswith(b"closed"), target
            assert fetch(gateway.port, target).startswith(b"HTTP/1.1 400"), target
        assert fetch(gateway.port, "/public/a%09b%0Ac").startswith(b"HTTP/1.1 200")


def test_an_untidy_override_does_not_hide_a_closed_method(start):
    port = free_port()
    with server(port, "node", "-e", TIDIES_OVERRIDES, port):
        closed = routes(port, ["/"], []) + "methods = ['PROPFIND']\n"
        gateway = start(closed + routes(port, []).removeprefix(SOURCE))
        for value in ["propf%C4%B1nd", "PROPFIND+", "%09propfind"]:
            target = f"/?_method={value}"
            assert fetch(port, target).endswith(b"PROPFIND"), value
            assert fetch(gateway.port, target).startswith(b"HTTP/1.1 400"), value
        assert fetch(gateway.port, "/?_method=REPORT+").startswith(b"HTTP/1.1 200")
