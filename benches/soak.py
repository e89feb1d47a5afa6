"""Usage: soak.py SECONDS [JOB ...]. Mixed traffic at a bounded rate, through reloads and failures.

It exits with 1 on any fault, or if the gateway keeps growing. Name some jobs to run only those,
which shows whether they cause a growth.
"""

import contextlib
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path

from soak_client import counts, faults
from soak_jobs import Jobs
from soak_site import Site, site
from soak_usage import Usage

# What a whole run must have seen, or else it has not tried what it claims to.
REQUIRED = ["a large body: 503", "an upstream that restarts: 502", "a slow client", "a refresh"]


def run(jobs: list[tuple[Callable[[], None], float]], seconds: int) -> None:
    """Each job has a thread, and starts at most once in its interval."""
    deadline = time.monotonic() + seconds

    def repeat(job: Callable[[], None], interval: float) -> None:
        try:
            while (start := time.monotonic()) < deadline and not faults:
                job()
                time.sleep(max(start + interval - time.monotonic(), 0))
        except (Exception, SystemExit) as error:
            faults.append(f"{job.__name__}: {error!r}")

    threads = [threading.Thread(target=repeat, args=job) for job in jobs]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()


def read_messages(running: Site) -> None:
    messages = Path(f"{running.gateway.port}.err").read_text()
    counts["a reload"] = messages.count("reloaded")
    faults.extend(line for line in messages.splitlines() if "panicked" in line or "ERROR" in line)


def main() -> None:
    seconds, chosen = int(sys.argv[1]), set(sys.argv[2:])
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), site() as running:
        jobs, usage = Jobs(running, seconds).schedule(), Usage(running)
        if unknown := chosen - (names := {job.__name__ for job, _ in jobs}):
            raise SystemExit(f"there is no job {unknown.pop()}; choose among {sorted(names)}")
        jobs = [(job, interval) for job, interval in jobs if job.__name__ in (chosen or names)]
        run([*jobs, (usage.sample, 1)], seconds)
        read_messages(running)
        if not faults:
            print(usage.table())
            faults.extend(f"steady growth: {name}" for name in usage.growing())
    for case, count in sorted(counts.items()):
        print(f"{count:>12,} {case}")
    if not chosen and not faults:
        faults.extend(f"never saw {case}" for case in REQUIRED if not counts[case])
    if faults:
        raise SystemExit("\n".join(faults[:20]))


if __name__ == "__main__":
    main()
