"""CPU per request, against a peer that works on the same core at the same time."""

import itertools
import json
import random
import re
from collections.abc import Callable, Iterator

import servers
from credentials import BEARER, HAWK, SECRET, hawk_stock, link, token
from load import ROUNDS, Load, cpu_per_request, rounds, together
from rig import BINARY, MEASURED_CORE, Figure, Server, output, pinned, ratio

BATCH = json.dumps([{"input": "QSB0ZXh0IHRoYXQgaXMgdG8gYmUgc2lnbmVk"}] * 10)
JSON = "Content-Type: application/json"


def against_haproxy(
    name: str, origin: Server, load: Callable[[Server], Load], **options: bool
) -> Iterator[Figure]:
    log, tls = options.get("log", False), options.get("tls", False)
    with (
        servers.countersign(servers.route(origin), log=log, tls=tls) as ours,
        servers.haproxy(origin, log=log, tls=tls) as theirs,
    ):
        yield ratio(name, rounds(load(ours), load(theirs)))


def reused(server: Server) -> Load:
    return Load(server, [f"Authorization: {token()}"])


def jwt(origin: Server) -> Iterator[Figure]:
    return against_haproxy("HS512, one token", origin, reused)


def fresh_tokens(origin: Server) -> Iterator[Figure]:
    stock = (f"/ {token()}" for _ in itertools.count())
    return against_haproxy("HS512, fresh tokens", origin, lambda one: Load(one, stock=stock))


def logs(origin: Server) -> Iterator[Figure]:
    return against_haproxy("HS512, access logs on", origin, reused, log=True)


def refusal(origin: Server) -> Iterator[Figure]:
    forged = [f"Authorization: {token()[:-9]}AAAAAAAAA"]
    return against_haproxy("A refused request", origin, lambda one: Load(one, forged, refused=True))


def http2(origin: Server) -> Iterator[Figure]:
    headers = [f"Authorization: {token()}"]
    return against_haproxy(
        "TLS with HTTP/2", origin, lambda one: Load(one, headers, http2=True), tls=True
    )


def large(origin: Server) -> Iterator[Figure]:
    headers = [f"Authorization: {token()}"]
    return against_haproxy("A 1 MiB response", origin, lambda one: Load(one, headers, "/large"))


def schemes(origin: Server) -> Iterator[Figure]:
    """The anonymous route gets the same requests, and forwards them unverified."""
    for name, source, stock in [
        ("Bearer", "bearer", itertools.repeat(f"/ Bearer {SECRET}")),
        ("Signed URL", "link", itertools.repeat(link())),
        ("Hawk, fresh nonces", "hawk", hawk_stock()),
    ]:
        with (
            servers.countersign(
                HAWK + servers.route(origin, source), server="max_nonces = 9000000"
            ) as ours,
            servers.countersign(servers.route(origin, "anonymous")) as plain,
        ):
            yield ratio(name, rounds(Load(ours, stock=stock), Load(plain, stock=stock)))


def many(origin: Server, routes: int, tokens: int) -> str:
    lines = "".join(f'u{n} = "{n:032}"\n' for n in range(tokens))
    paths = "".join(servers.route(origin, "many", f"/api/{n:05}") for n in range(routes))
    return f'[auth.many]\nscheme = "bearer"\n[auth.many.tokens]\n{lines}{paths}'


def size(origin: Server) -> Iterator[Figure]:
    def stock(routes: int, tokens: int) -> Iterator[str]:
        pick = random.Random(1).randrange
        return (f"/api/{pick(routes):05} Bearer {pick(tokens):032}" for _ in itertools.count())

    with (
        servers.countersign(many(origin, 10_000, 100_000)) as big,
        servers.countersign(many(origin, 1, 1)) as small,
    ):
        loads = Load(big, stock=stock(10_000, 100_000)), Load(small, stock=stock(1, 1))
        yield ratio("10,000 routes and 100,000 tokens, at random", rounds(*loads))


def against_openssl(
    algorithm: str, column: int, *loads: Load
) -> Iterator[tuple[list[float], float]]:
    """Our costs, and the µs of OpenSSL's signing (column 0) or verifying (1)."""
    # At the priority of the pool, with which it shares the core.
    command = pinned(MEASURED_CORE, ["nice", "openssl", "speed", "-mr", "-seconds", "2", algorithm])

    def speed() -> list[float]:
        return [1e6 / float(n) for n in re.findall(r"\+F.*:(.*):(.*)", output(*command))[0]]

    cpu_per_request(loads, 1)
    for _ in range(ROUNDS):
        ours, theirs = together([lambda: cpu_per_request(loads, 4), speed])
        yield ours, theirs[column]


def exchange_node(kind: str) -> tuple[str, list[str]]:
    """A source with a 2048-bit key, and the headers of a request that it verifies."""
    if kind == "dsa":
        servers.made(kind)
    else:
        output("openssl", "genrsa", "-out", "rsa.key", "2048")
        output("openssl", "pkey", "-in", "rsa.key", "-pubout", "-out", "rsa.pub")
    options = ["--scheme", "exchange-crypto", "--id", "a", "--key", f"{kind}.key"]
    source = f'node = {{ scheme = "exchange-crypto", keys.a.file = "{kind}.pub" }}\n'
    return source, output(BINARY, "sign", *options, "http://gateway/").splitlines()


def verifiers(origin: Server) -> Iterator[Figure]:
    """A replay is verified in full and then refused, and an unknown node is only refused."""
    for kind in ("dsa", "rsa"):
        source, headers = exchange_node(kind)
        unknown = [line.replace("crypto a:", "crypto b:") for line in headers]
        text = source + servers.route(origin, "node")
        with servers.countersign(text) as ours, servers.countersign(text) as idle:
            output("curl", "--fail", *(f"-H{line}" for line in headers), ours.url())
            loads = Load(ours, headers, refused=True), Load(idle, unknown, refused=True)
            costs = against_openssl(f"{kind}2048", 1, *loads)
            pairs = [(whole - rest, peer) for (whole, rest), peer in costs]
            yield ratio(f"{kind.upper()}-2048 verification", pairs)


def signatures(_: Server) -> Iterator[Figure]:
    with servers.countersign(servers.signing()) as ours:
        load = Load(ours, [BEARER, JSON], "/signing/sign/data", BATCH, connections=8)
        costs = against_openssl("ecdsap384", 0, load)
        yield ratio("P-384 content signatures", [(batch / 10, peer) for (batch,), peer in costs])
