"""CPU per request, as a ratio to HAProxy doing the same work at the same time."""

import statistics
import tempfile
from pathlib import Path

import servers
from rig import Load, cpu_per_request

ROUNDS, SECONDS = 5, 4


def main() -> None:
    with (
        tempfile.TemporaryDirectory() as name,
        servers.upstream(folder := Path(name)) as origin,
        servers.countersign(folder, origin) as ours,
        servers.haproxy(folder, origin) as theirs,
    ):
        header = f"Authorization: Bearer {servers.token()}"
        loads = [
            Load(one, ["-H", header, f"http://127.0.0.1:{one.port}/"]) for one in (ours, theirs)
        ]
        cpu_per_request(loads, 1)
        rounds = [cpu_per_request(loads, SECONDS) for _ in range(ROUNDS)]
    ratios = [own / peer for own, peer in rounds]
    own, peer = (statistics.median(costs) * 1e6 for costs in zip(*rounds, strict=True))
    print(f"HS512, one token: {own:.1f} µs of CPU per request, HAProxy {peer:.1f} µs")
    print(f"ratio {statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})")


if __name__ == "__main__":
    main()
