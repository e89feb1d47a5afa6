"""Servers on loopback, and what they use."""

import contextlib
import os
import re
import socket
import statistics
import subprocess
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
BINARY = os.environ.get("COUNTERSIGN", str(ROOT / "target/release/countersign"))
MEASURED_CORE, LOAD_CORE = sorted(os.sched_getaffinity(0))[:2]
MIB = 1 << 20
os.environ["PATH"] += ":/usr/sbin"


@dataclass
class Server:
    process: subprocess.Popen[bytes]
    port: int

    def url(self, path: str = "/", scheme: str = "http") -> str:
        return f"{scheme}://127.0.0.1:{self.port}{path}"

    def cpu_seconds(self) -> float:
        """Of its living threads and child processes."""
        pid, total = self.process.pid, 0
        for one in [pid, *Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]:
            with contextlib.suppress(OSError):
                threads = Path(f"/proc/{one}/task").glob("*/schedstat")
                total += sum(int(thread.read_text().split()[0]) for thread in threads)
        return total / 1e9

    def memory(self, field: str = "VmRSS") -> float:
        """In MiB. `VmHWM` is the peak."""
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(re.findall(rf"{field}:\s+(\d+)", status)[0]) / 1024


@dataclass
class Figure:
    name: str
    samples: Sequence[float]
    unit: str = ""
    detail: str = ""

    def __str__(self) -> str:
        digits = 1 if self.unit else 2
        median, low, high = (
            f"{pick(self.samples):.{digits}f}" for pick in (statistics.median, min, max)
        )
        spread = f"{low}–{high}" if len(self.samples) > 1 else ""
        return f"| {self.name} | {f'{median} {self.unit}'.strip()} | {spread} | {self.detail} |"


def ratio(name: str, pairs: Sequence[Sequence[float]], unit: str = "µs") -> Figure:
    """Each pair is our cost and the peer's."""
    own, peer = (statistics.median(costs) for costs in zip(*pairs, strict=True))
    detail = f"{own:.1f} against {peer:.1f} {unit}"
    return Figure(name, [first / second for first, second in pairs], detail=detail)


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


def pinned(core: int | None, command: Sequence[str]) -> list[str]:
    return list(command) if core is None else ["taskset", "-c", str(core), *command]


def output(*command: str) -> str:
    result = subprocess.run(command, capture_output=True, text=True, timeout=600)
    if result.returncode != 0:
        raise SystemExit(f"{command[0]} failed: {result.stdout}{result.stderr}")
    return result.stdout


@contextlib.contextmanager
def running(command: Sequence[str], port: int, core: int | None) -> Iterator[Server]:
    errors = Path(f"{port}.err")
    with (
        open(f"{port}.log", "w") as out,
        open(errors, "w") as err,
        subprocess.Popen(pinned(core, command), stdout=out, stderr=err) as process,
    ):
        try:
            for _ in range(6000):
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0 or process.poll() is not None:
                        break
                time.sleep(0.01)
            if process.poll() is not None:
                raise SystemExit(f"{command[0]} did not start: {errors.read_text()}")
            yield Server(process, port)
        finally:
            process.terminate()
