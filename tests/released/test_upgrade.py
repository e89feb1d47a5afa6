"""A running release is upgraded under load. Every request passes, and none passes twice."""

import contextlib
import os
import re
import signal
import subprocess
from pathlib import Path

from harness import BINARY, ROOT, eventually, free_port, run
from machine import private_machine
from release import RELEASED, TREE
from traffic import Traffic


class Service:
    """The processes that one command starts, with those that take over from them."""

    def __init__(self, folder, *command):
        self.folder, self.command, self.started = folder, command, []
        (folder / "messages").touch()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        for process in self.started:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        assert not re.search("panicked|ERROR", self.messages()), self.messages()

    def start(self):
        ready = self.messages().count(" ready\n")
        with open(self.folder / "messages", "a") as messages:
            options = {"stdout": subprocess.DEVNULL, "stderr": messages, "cwd": self.folder}
            self.started.append(subprocess.Popen(self.command, process_group=0, **options))
        eventually(lambda: self.messages().count(" ready\n") > ready, "the start")

    def messages(self):
        return (self.folder / "messages").read_text()

    def successor(self):
        pattern = r"process (\d+) has taken over"
        taken = eventually(lambda: re.search(pattern, self.messages()), "the upgrade")
        return int(taken[1])

    def check_before_and_after_a_restart(self, traffic):
        assert self.started[0].wait(60) == 0
        traffic.check()
        os.kill(self.successor(), signal.SIGTERM)
        eventually(lambda: has_ended(self.successor()), "the end of the new process")
        self.start()
        traffic.check()


def has_ended(process):
    try:
        return "zombie" in Path(f"/proc/{process}/status").read_text()
    except OSError:
        return True


def test_by_a_signal(tmp_path, upstream):
    traffic, binary = Traffic(tmp_path, free_port(), upstream), tmp_path / "countersign"
    traffic.configure("data")
    binary.symlink_to(RELEASED)
    with Service(tmp_path, binary, "serve") as service:
        with traffic.flowing():
            binary.unlink()
            binary.symlink_to(BINARY.resolve())
            service.started[0].send_signal(signal.SIGUSR2)
            assert Path(f"/proc/{service.successor()}/exe").samefile(BINARY)
        service.check_before_and_after_a_restart(traffic)


def test_by_the_debian_package(tmp_path, upstream):
    def build(tree, binary, folder):
        folder.mkdir()
        run("scripts/build-deb", binary, folder, cwd=tree)
        return next(folder.glob("*.deb"))

    old, new = build(TREE, RELEASED, tmp_path / "old"), build(ROOT, BINARY, tmp_path / "new")
    with private_machine() as machine:
        machine.run("dpkg", "--install", old)
        settings = machine.root / "etc/countersign"
        secret = (settings / "client.secret").read_bytes()
        traffic = Traffic(settings, free_port(), upstream)
        traffic.configure("/var/lib/countersign")
        machine.run(
            "chmod", "-R", "a+rX", "/etc/countersign/north.pem", "/etc/countersign/north.pub"
        )
        with Service(tmp_path, *machine.enter, "systemctl", "start", "countersign") as service:
            with traffic.flowing():
                assert machine.run("dpkg", "--install", new).stderr == ""
                assert machine.main_process() == service.successor()
                assert "INFO reloaded" in service.messages()
                running = Path(f"/proc/{service.successor()}/exe")
                assert running.samefile(machine.root / "usr/bin/countersign")
            service.check_before_and_after_a_restart(traffic)
        assert (settings / "client.secret").read_bytes() == secret
