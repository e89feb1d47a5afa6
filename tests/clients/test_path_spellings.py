"""Spellings that an upstream tidies into what another route guards."""

from urllib.parse import quote

from harness import free_port
from proxies import caddy
from test_path_agreement import fetch

SOURCE = "[auth.a]\nscheme = 'bearer'\ntokens.a = 'a-token-that-is-never-sent'\n"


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


def test_routes_that_differ_only_in_such_letters_stay_apart(start, upstream):
    gateway = start(routes(upstream.server_port, ["/maße"], ["/masse"]))
    assert fetch(gateway.port, "/masse").startswith(b"HTTP/1.1 200")
    assert fetch(gateway.port, quote("/maße")).startswith(b"HTTP/1.1 401")
