"""Host names that Caddy does not know, and serves from its default site."""

import pytest
from harness import Upstream, free_port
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
    assert statuses == [400, 400]
    assert not closed.seen
