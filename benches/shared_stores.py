"""What a request costs the shared store, and what it adds to the gateway's own work."""

import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import servers
from credentials import BEARER, HAWK, SECRET, hawk_stock
from load import Load, rounds
from rig import Figure, Server

PASTE = f"""
    {servers.service("paste")}
    [paste]
    pow_difficulty = 0
    dedup_max = 1000000
    [pki]
    ca_password = "{SECRET}"
    [auth.members]
    scheme = "client-cert"
    builtin_ca = true
    any_certificate = true
    proxy_secret = "{SECRET}"
"""


def cost(name: str, store: Server, text: str, line: str, load: Callable[[Server], Load]) -> Figure:
    with servers.countersign(f"{text}[store]\n{line}") as ours, servers.countersign(text) as alone:
        time.sleep(3)
        costs = rounds(replace(load(ours), helpers=[store]), load(alone))
    shared, theirs, embedded = zip(*costs, strict=True)
    detail = f"{statistics.median(shared):.0f} µs, against {statistics.median(embedded):.0f}"
    return Figure(name, theirs, "µs", detail)


def stores(origin: Server) -> Iterator[Figure]:
    with servers.redis() as redis:
        line = f'redis = "{redis.url("", "redis")}"'
        text = HAWK + servers.route(origin, "hawk")
        yield cost("A nonce, in Redis", redis, text, line, partial(Load, stock=hawk_stock()))
        text = servers.route(origin, "bearer") + 'rate_limit = "1000000 per second"\n'
        yield cost("A rate limit, in Redis", redis, text, line, partial(Load, headers=[BEARER]))
    with servers.postgres() as postgres:
        line = f'postgres = "postgres://postgres@127.0.0.1:{postgres.port}"'
        text = servers.route(origin, "members") + PASTE
        load = partial(
            Load, headers=["X-SSL-Client-SHA1: " + "ab" * 20, f"X-Proxy-Secret: {SECRET}"]
        )
        yield cost("A revocation check, in PostgreSQL", postgres, text, line, load)
        load = partial(Load, headers=[BEARER], path="/paste", body="a" * 1024, connections=4)
        yield cost("A new paste of 1 KiB, in PostgreSQL", postgres, text, line, load)
