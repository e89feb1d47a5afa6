"""How long cheap requests take at a fixed rate."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import servers
from cpu import BATCH, JSON, reused
from credentials import BEARER, HAWK, hawk
from load import ROUNDS, SECONDS, Load, latencies, p99, together
from rig import BINARY, Figure, Server, output, ratio

RATE = 2000
TRIES = 50


def stolen() -> int:
    """The hundredths of a second for which the host has stopped this machine's cores."""
    return int(Path("/proc/stat").read_text().split()[8])


def undisturbed(measure: Callable[[], list[float]]) -> list[list[float]]:
    """Rounds in which the host took under 1%. With more, a p99 shows only the host."""
    kept = []
    for _ in range(TRIES):
        start, before, result = time.monotonic(), stolen(), measure()
        if stolen() - before < time.monotonic() - start:
            kept.append(result)
        if len(kept) == ROUNDS:
            return kept
    raise SystemExit(f"the host is too busy to measure latency: {len(kept)} good rounds of {TRIES}")


def fixed_rate(origin: Server) -> Iterator[Figure]:
    with servers.countersign(servers.route(origin)) as ours, servers.haproxy(origin) as theirs:
        jobs = [partial(latencies, reused(one), RATE) for one in (ours, theirs)]
        pairs = undisturbed(lambda: list(map(p99, together(jobs))))
    yield ratio(f"p99 latency at {RATE:,} requests a second", pairs)


def beside(load: Load) -> list[float]:
    """The p99 of cheap requests with the load, and without."""
    cheap = reused(load.server)
    quiet = p99(latencies(cheap, RATE))
    with ThreadPoolExecutor() as pool:
        flood = pool.submit(load.prepare(SECONDS + 1))
        time.sleep(0.3)
        loaded = p99(latencies(cheap, RATE))
        flood.result()
    time.sleep(0.3)
    return [loaded, quiet]


def saturation(origin: Server) -> Iterator[Figure]:
    key = servers.made("dsa")
    node = f'node = {{ scheme = "exchange-crypto", keys.a.file = "{key}.pub" }}\n'
    options = ["--scheme", "exchange-crypto", "--id", "a", "--key", f"{key}.key"]
    signed = output(BINARY, "sign", *options, "http://gateway/").splitlines()
    staff = f'staff = {{ scheme = "basic", htpasswd = "{servers.made("password")}.htpasswd" }}\n'
    routes = [servers.route(origin, name, f"/{name}") for name in ("node", "staff")]
    forged = [line.replace("-Id: ", "-Id: 0") for line in signed]
    text = node + staff + "".join(routes) + servers.route(origin) + servers.signing()
    with servers.countersign(text) as ours:
        for name, load in [
            ("wrong passwords", Load(ours, ["Authorization: Basic YTpi"], "/staff", refused=True)),
            ("signing", Load(ours, [BEARER, JSON], "/signing/sign/data", BATCH)),
            ("forged DSA signatures", Load(ours, forged, "/node", refused=True)),
        ]:
            yield ratio(f"p99 beside {name}", undisturbed(partial(beside, load)))


def nonces(origin: Server) -> Iterator[Figure]:
    """Watches cheap requests while a million nonces come, and until they have expired."""
    text = HAWK + servers.route(origin, "hawk", "/hawk") + servers.route(origin)
    with servers.countersign(text) as ours, ThreadPoolExecutor() as pool:
        stock = (f"/hawk {hawk('/hawk')}" for _ in range(1_000_100))
        flood = Load(ours, stock=stock).prepare(50, 1_000_100)
        before, watch = ours.memory(), pool.submit(latencies, reused(ours), 500, 75)
        if flood() < 1_000_000:
            raise SystemExit("this machine cannot send a million requests in 50 s")
        yield Figure("A million live nonces", [ours.memory() - before], "MiB", "added")
        waits = watch.result()
        detail = f"p99 is {p99(waits) / 1000:.1f} ms"
        yield Figure("The longest wait while they come and go", [waits[-1] / 1000], "ms", detail)
