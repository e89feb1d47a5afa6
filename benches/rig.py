"""Servers and load on loopback, and the CPU time that they cost."""

import contextlib
import os
import re
import socket
import subprocess
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
BINARY = os.environ.get("COUNTERSIGN", str(ROOT / "target/release/countersign"))
MEASURED_CORE, LOAD_CORE = sorted(os.sched_getaffinity(0))[:2]
CONNECTIONS = 32


@dataclass
class Server:
    pid: int
    port: int

    def cpu_seconds(self) -> float:
        threads = Path(f"/proc/{self.pid}/task").glob("*/schedstat")
        return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9

    def memory(self, field: str = "VmRSS") -> float:
        """In MiB. `VmHWM` is the peak."""
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(re.findall(rf"{field}:\s+(\d+)", status)[0]) / 1024


@dataclass
class Load:
    """wrk's arguments for one server. All its responses must be refusals, or none."""

    server: Server
    arguments: Sequence[str]
    refused: bool = False


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


def pinned(core: int | None, command: Sequence[str]) -> list[str]:
    return list(command) if core is None else ["taskset", "-c", str(core), *command]


@contextlib.contextmanager
def running(command: Sequence[str], port: int, core: int | None, folder: Path) -> Iterator[Server]:
    errors = folder / f"{port}.err"
    with (
        open(folder / f"{port}.log", "w") as out,
        open(errors, "w") as err,
        subprocess.Popen(pinned(core, command), cwd=folder, stdout=out, stderr=err) as process,
    ):
        try:
            for _ in range(1200):
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0 or process.poll() is not None:
                        break
                time.sleep(0.05)
            if process.poll() is not None:
                raise SystemExit(f"{command[0]} did not start: {errors.read_text()}")
            yield Server(process.pid, port)
        finally:
            process.kill()


def cpu_per_request(loads: Sequence[Load], seconds: int) -> list[float]:
    """Loads all servers at once, so that whatever disturbs one disturbs the others."""
    before = [load.server.cpu_seconds() for load in loads]
    wrk = ["wrk", "-t1", f"-c{CONNECTIONS}", f"-d{seconds}s"]
    runs = [
        subprocess.Popen(
            pinned(LOAD_CORE, [*wrk, *load.arguments]), stdout=subprocess.PIPE, text=True
        )
        for load in loads
    ]
    reports = [run.communicate(timeout=seconds + 60)[0] for run in runs]
    costs = []
    for load, start, report in zip(loads, before, reports, strict=True):
        requests = int(re.findall(r"(\d+) requests in", report)[0])
        refused = sum(map(int, re.findall(r"Non-2xx or 3xx responses: (\d+)", report)))
        if "Socket errors" in report or refused != requests * load.refused:
            raise SystemExit(f"some responses were not as expected:\n{report}")
        costs.append((load.server.cpu_seconds() - start) / requests)
    return costs
