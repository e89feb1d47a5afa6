"""Every command that `make run` prints succeeds."""

import os
import signal
import subprocess

from harness import BINARY, run


def test_the_printed_commands_succeed(tmp_path):
    demo = [BINARY.parent / "examples/demo", BINARY, ".run"]
    options = {"cwd": tmp_path, "stdout": subprocess.PIPE, "text": True, "start_new_session": True}
    with subprocess.Popen(demo, **options) as process:
        try:
            commands = []
            for line in process.stdout:
                if "Ctrl-C" in line:
                    break
                commands += [line] * line.startswith("  ")
            assert len(commands) >= 5
            for command in commands:
                strict = f'set -eo pipefail; curl() {{ command curl -sS --fail "$@"; }}; {command}'
                assert run("bash", "-c", strict, cwd=tmp_path).stdout, command
        finally:
            os.killpg(process.pid, signal.SIGTERM)
    assert (tmp_path / ".run/jwt.secret").stat().st_mode & 0o077 == 0
