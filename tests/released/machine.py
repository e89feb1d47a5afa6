"""A private view of this machine, in which dpkg can install a package and leave no trace."""

import contextlib
import os
import re
import shutil
import socket
import subprocess
import threading
from pathlib import Path

from harness import run

# Changes go to layers that only this mount namespace sees, and that end with it.
MOUNTS = """
    mount -t tmpfs tmpfs /run
    for top in etc usr var; do
        mkdir -p /run/layers/$top /run/work/$top
        layers=lowerdir=/$top,upperdir=/run/layers/$top,workdir=/run/work/$top
        mount -t overlay -o $layers overlay /$top
    done
    mkdir -p /run/systemd/system
    echo 0 >/run/systemd/system/main
    echo mounted
    exec cat
"""


class Machine:
    def __init__(self, holder):
        self.enter = ["nsenter", "--mount", f"--target={holder}"]
        self.root = Path(f"/proc/{holder}/root")
        self.state = self.root / "run/systemd/system"

    def run(self, *command):
        return run(*self.enter, *command, text=True)

    def main_process(self):
        return int((self.state / "main").read_text())

    def follow_main_process(self, notifications):
        while message := notifications.recv(4096):
            if found := re.search(rb"MAINPID=(\d+)", message):
                (self.state / "next").write_bytes(found[1])
                (self.state / "next").replace(self.state / "main")


@contextlib.contextmanager
def private_machine():
    assert os.geteuid() == 0, "dpkg and the package's scripts need root"
    command = ["unshare", "--mount", "--propagation=private", "sh", "-ec", MOUNTS]
    with (
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder,
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notifications,
    ):
        assert holder.stdout.readline() == b"mounted\n", "cannot mount the private layers"
        machine = Machine(holder.pid)
        shutil.copy(Path(__file__).with_name("systemctl"), machine.root / "usr/bin")
        notifications.bind(str(machine.state / "notify"))
        (machine.state / "notify").chmod(0o666)
        follower = threading.Thread(target=machine.follow_main_process, args=[notifications])
        follower.start()
        try:
            yield machine
        finally:
            notifications.shutdown(socket.SHUT_RD)
            follower.join()
