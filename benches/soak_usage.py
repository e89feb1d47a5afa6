"""What the gateway holds during a soak, and whether that levels off."""

import os
import re
import statistics
import urllib.request

from soak_site import Site

PERIODS = 6
# By what share a series may rise after the first half of the run.
TOLERANCES = {"Anonymous memory, MiB": 0.05, "Descriptors": 0.2, "Threads": 0.2, "Live nonces": 0.5}


class Usage:
    def __init__(self, site: Site) -> None:
        self.site = site
        self.samples: list[dict[str, float]] = []

    def sample(self) -> None:
        gateway = self.site.gateway
        with urllib.request.urlopen(f"{self.site.admin_url}/metrics", timeout=60) as response:
            nonces = re.findall(r"(?m)^countersign_nonces (\d+)", response.read().decode())
        self.samples.append(
            {
                "Anonymous memory, MiB": gateway.memory("RssAnon"),
                "File-backed memory, MiB": gateway.memory("RssFile"),
                "Descriptors": len(os.listdir(f"/proc/{gateway.process.pid}/fd")),
                "Threads": len(os.listdir(f"/proc/{gateway.process.pid}/task")),
                "Live nonces": int(nonces[0]),
            }
        )

    def medians(self, name: str) -> list[float]:
        series, length = [sample[name] for sample in self.samples], len(self.samples)
        return [
            statistics.median(series[length * n // PERIODS : length * (n + 1) // PERIODS])
            for n in range(PERIODS)
        ]

    def table(self) -> str:
        """The median of each sixth of the run, and the highest sample."""
        rows = [["Sixth of the run", *map(str, range(1, PERIODS + 1)), "At most"]]
        rows.append(["---"] * len(rows[0]))
        for name in self.samples[0]:
            figures = [*self.medians(name), max(sample[name] for sample in self.samples)]
            rows.append([name, *(f"{one:,.{int('MiB' in name)}f}" for one in figures)])
        return "\n".join(f"| {' | '.join(row)} |" for row in rows)

    def growing(self) -> list[str]:
        """The series whose last two sixths both lie above the second and the third. The first
        sixth fills the stores and the caches."""
        return [
            name
            for name, tolerance in TOLERANCES.items()
            if min((medians := self.medians(name))[-2:]) > max(medians[1:3]) * (1 + tolerance)
        ]
