"""What ten times the job costs. Each figure is a ratio to the smaller job, so 10 is linear."""

import http.client
import json
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import cpu
import servers
from credentials import HAWK, SECRET
from memory import upload
from rig import MIB, Figure, Server


def tenfold(
    name: str, usual: int, text: Callable[[int], str], job: Callable[[Server, int], object]
) -> Figure:
    costs = []
    for count in (usual, usual * 10):
        with servers.countersign(text(count)) as ours:
            job(ours, count)
            costs.append((ours.cpu_seconds(), ours.memory("VmHWM")))
    (small, little), (large, much) = costs
    detail = f"{small:.2f} to {large:.2f} s of CPU; {little:.0f} to {much:.0f} MiB"
    return Figure(name, [large / small], detail=detail)


def growth(origin: Server) -> Iterator[Figure]:
    def body(server: Server, size: int) -> None:
        with open("body", "wb") as file:
            file.truncate(size * MIB)
        upload(server, "/sink", "body")

    def batch(server: Server, items: int) -> None:
        Path("batch").write_text(json.dumps(json.loads(cpu.BATCH)[:1] * items))
        upload(server, "/signing/sign/data", "batch", "bearer")

    def records(path: str) -> Callable[[Server, int], None]:
        def create(server: Server, count: int) -> None:
            connection = http.client.HTTPConnection("127.0.0.1", server.port, timeout=60)
            for _ in range(count):
                connection.request(
                    "POST", path, os.urandom(100), {"Authorization": f"Bearer {SECRET}"}
                )
                if (response := connection.getresponse()).status > 201:
                    raise SystemExit(response.read())
                response.read()

        return create

    held = HAWK + servers.route(origin, "hawk") + 'max_body = "1GiB"'
    paste = servers.service("paste") + "[paste]\npow_difficulty = 0"
    yield tenfold("A signed body of 64 MiB", 64, lambda _: held, body)
    yield tenfold("A batch of 256", 256, lambda _: servers.signing(), batch)
    yield tenfold(
        "Loading 10,000 routes and tokens",
        10_000,
        lambda n: cpu.many(origin, n, n),
        lambda *_: time.sleep(0.5),
    )
    yield tenfold("Storing 2,000 pastes", 2000, lambda _: paste, records("/paste"))
    yield tenfold(
        "Storing 2,000 files",
        2000,
        lambda _: servers.service("exchange"),
        records("/exchange/file/"),
    )
