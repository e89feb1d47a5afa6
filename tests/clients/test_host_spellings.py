"""Host names that Caddy does not know, and serves from its default site."""

import pytest
from harness import Upstream, free_port, nginx
from proxies import FIRST, SHIPPED, behind, caddy
from wire import ask, message

SECRET = "a-shared-secret-for-tests"
TOKEN = ("Authorization", f"Bearer {SECRET}")


def routes(open_target="", closed_target=""):
    return f"""
        [auth.a]
        scheme = "bearer"
        tokens.a = "{SECRET}"
        [[route]]
        host = "www.test"
        path = "/"
        auth = ["a", "anonymous"]
        {open_target}
        [[route]]
        path = "/"
        auth = "a"
        {closed_target}
    """


def target(port):
    return f"upstream = 'http://127.0.0.1:{port}'"


def get(port, host, *headers):
    return ask(port, message("GET", "/", [("Host", host), *headers]))


def test_a_final_dot_does_not_reach_an_upstreams_closed_default_site(start, tmp_path):
    port = free_port()
    sites = "".join(
        f"http://{name}:{port} {{\nbind 127.0.0.1\nrespond {answer}\n}}\n"
        for name, answer in [("www.test", "open"), ("", "closed")]
    )
    with caddy(tmp_path, port, sites):
        gateway = start(routes(target(port), target(port)), tmp_path / "gateway")
        assert get(gateway.port, "WWW.test:80").body == b"open"
        for host in ["www.test.", "www.test..:80"]:
            assert get(gateway.port, host, TOKEN).body == b"closed"
            assert get(gateway.port, host).status == 400


def test_a_final_dot_does_not_reach_a_proxys_closed_default_site(start, tmp_path, upstream):
    listener = start("mode = 'forward-auth'\n" + routes())
    with Upstream() as closed:
        sites = {"www.test": upstream.server_port, "": closed.server_port}
        with behind(SHIPPED / "Caddyfile", tmp_path, listener.port, sites) as proxy:
            assert get(proxy.port, "www.test").status == 200
            assert get(proxy.port, "www.test.").status == 400
            assert not closed.seen
            assert get(proxy.port, "www.test.", TOKEN).status == 200
            assert closed.seen
        closed.shutdown()


def test_a_final_dot_passes_to_an_upstream_with_no_closed_site(start, upstream):
    gateway = start(routes(target(upstream.server_port), target(free_port())))
    assert get(gateway.port, "www.test.").status == 200


@pytest.mark.parametrize("snippets", [SHIPPED, FIRST], ids=["shipped", "first"])
def test_a_callers_header_does_not_hide_the_dot(start, tmp_path, upstream, snippets):
    listener = start("mode = 'forward-auth'\n" + routes())
    hiding = [("X-Original-Host", "www.test:80"), ("X-Original-URL", "http://www.test:80/")]
    with Upstream() as closed:
        sites = {"www.test": upstream.server_port, "": closed.server_port}
        with behind(snippets / "Caddyfile", tmp_path, listener.port, sites) as proxy:
            statuses = [get(proxy.port, "www.test.", header).status for header in hiding]
        closed.shutdown()
    # A question with `X-Original-URL` is taken for nginx's, which gets 403 in place of 400.
    assert statuses == [400, 403 if snippets == FIRST else 400]
    assert not closed.seen


def test_a_final_dot_does_not_move_a_file_into_a_closed_default_site(start, tmp_path):
    port, dav_port = free_port(), free_port()
    (tmp_path / "site/inbox").mkdir(parents=True)
    for name in "abc":
        (tmp_path / "site/inbox" / name).write_text("a stranger's")
    (tmp_path / "site/index").write_text("the owner's")
    sites = (
        f"http://www.test:{port} {{\nbind 127.0.0.1\nrespond open\n}}\n"
        f"http://:{port} {{\nbind 127.0.0.1\nreverse_proxy 127.0.0.1:{dav_port}\n}}\n"
    )
    inbox = f"[[route]]\npath = '/inbox'\nauth = 'anonymous'\n{target(port)}"
    gateway = start(routes(target(port), target(port)) + inbox, tmp_path / "gateway")

    def move(name, destination, *headers):
        lines = [("Host", "www.test."), ("Destination", destination), *headers]
        return ask(gateway.port, message("MOVE", f"/inbox/{name}", lines)).status

    dav = f"root {tmp_path}/site; dav_methods MOVE;"
    with nginx(tmp_path, dav_port, dav), caddy(tmp_path, port, sites):
        assert move("a", "/index") == 403
        assert (tmp_path / "site/index").read_text() == "the owner's"
        assert move("b", "/inbox/d") == 204
        assert move("c", "/index", TOKEN) == 204


def test_a_proxys_header_does_not_add_a_final_dot(start, tmp_path):
    port = free_port()
    site = (
        f"http://:{port} {{\nbind 127.0.0.1\n"
        "@open header X-Forwarded-Host www.test\nrespond @open open\nrespond closed\n}\n"
    )
    trusted = "[server]\ntrusted_proxies = '127.0.0.1'\n"
    gateway = start(trusted + routes(target(port), target(port)), tmp_path / "gateway")
    with caddy(tmp_path, port, site):
        for host in ["www.test", "other.test", "www.test."]:
            assert get(gateway.port, "www.test", ("X-Forwarded-Host", host)).body == b"open", host


def test_a_final_dot_does_not_reach_a_hidden_path_of_the_default_site(start, tmp_path):
    port = free_port()
    sites = "".join(
        f"http://{name}:{port} {{\nbind 127.0.0.1\nrespond {answer}\n}}\n"
        for name, answer in [("www.test", "open"), ("", "hidden")]
    )
    config = "".join(
        f"[[route]]\nauth = 'anonymous'\n{lines}\n"
        for lines in [
            f"host = 'www.test'\npath = '/'\n{target(port)}",
            f"path = '/'\n{target(port)}",
            "path = '/admin'\nrespond = { status = 404 }",
            "path = '/robots.txt'\nrespond = { body = 'none' }",
        ]
    )
    gateway = start(config, tmp_path / "gateway")
    with caddy(tmp_path, port, sites):
        for path, status in [("/robots.txt", 200), ("/admin", 400)]:
            request = message("GET", path, [("Host", "www.test.")])
            assert ask(gateway.port, request).status == status, path


@pytest.mark.parametrize(
    ("own", "guarded", "path"),
    [
        ("path = '/'", "path = '/staff'\nstrip_prefix = true", "/admin"),
        ("path = '/pub'\nstrip_prefix = true", "path = '/admin'", "/pub/admin"),
    ],
    ids=["guarded", "open"],
)
def test_a_final_dot_does_not_pass_where_a_route_moves_paths(start, tmp_path, own, guarded, path):
    port = free_port()
    sites = "".join(
        f"http://{name}:{port} {{\nbind 127.0.0.1\nrespond /admin {answer}\n}}\n"
        for name, answer in [("www.test", "open"), ("", "closed")]
    )
    config = (
        f"[auth.a]\nscheme = 'bearer'\ntokens.a = '{SECRET}'\n"
        f"[[route]]\nhost = 'www.test'\nauth = ['a', 'anonymous']\n{own}\n{target(port)}\n"
        f"[[route]]\nauth = 'a'\n{guarded}\n{target(port)}\n"
    )
    gateway = start(config, tmp_path / "gateway")

    def call(host, *headers):
        return ask(gateway.port, message("GET", path, [("Host", host), *headers]))

    with caddy(tmp_path, port, sites):
        assert call("www.test").body == b"open"
        assert call("www.test.", TOKEN).body == b"closed"
        assert call("www.test.").status == 400


def test_a_final_dot_does_not_pass_on_a_path_with_several_meanings(start, tmp_path):
    port = free_port()
    sites = "".join(
        f"http://{name}:{port} {{\nbind 127.0.0.1\nrespond /admin {answer}\n}}\n"
        for name, answer in [("www.test", "open"), ("", "closed")]
    )
    config = f"[auth.a]\nscheme = 'bearer'\ntokens.a = '{SECRET}'\ntokens.b = 'b{SECRET}'\n"
    for lines in [
        "path = '/'\nauth = 'a'",
        "path = '/admin'\nauth = 'a'\nallow = ['a:b']",
        "host = 'www.test'\npath = '/admin'\nauth = 'anonymous'",
    ]:
        config += f"[[route]]\n{lines}\n{target(port)}\n"
    gateway = start(config, tmp_path / "gateway")

    def call(host, token):
        return ask(gateway.port, message("GET", "/ADMIN", [("Host", host), token]))

    with caddy(tmp_path, port, sites):
        assert call("www.test", TOKEN).body == b"open"
        assert call("www.test.", ("Authorization", f"Bearer b{SECRET}")).body == b"closed"
        assert call("www.test.", TOKEN).status == 400
