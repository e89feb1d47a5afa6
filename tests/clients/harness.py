"""The binary under test, and an upstream that records what reaches it."""

import contextlib
import http.server
import json
import os
import random
import re
import signal
import socket
import subprocess
import threading
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
os.environ["PATH"] += ":/usr/sbin"
BINARY = Path(os.environ.get("COUNTERSIGN", ROOT / "target/debug/countersign"))
# Linux chooses ports from 32768 up.
UNASSIGNED_PORTS = range(11000, 32000)
# A port's claim ends when this many newer ones have been made.
MAX_CLAIMS = 200
claims = []


def eventually(check, what):
    deadline = time.monotonic() + 30
    while not (found := check()):
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(0.02)
    return found


def free_port():
    """A port that neither the system nor another test process will hand out."""
    for port in random.SystemRandom().sample(UNASSIGNED_PORTS, 1000):
        claim = socket.socket(socket.AF_UNIX)
        try:
            claim.bind(f"\0countersign-test-port-{port}")
            socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            claim.close()
        else:
            claims.append(claim)
            if len(claims) > MAX_CLAIMS:
                claims.pop(0).close()
            return port
    raise AssertionError("no port is free")


def nginx(folder, port, directives, http=""):
    """Runs nginx for as long as the block lasts. `http` goes before its `server` block."""
    kinds = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
    paths = "".join(f"{kind}_temp_path {folder};" for kind in kinds)
    (folder / "nginx.conf").write_text(
        f"""daemon off; master_process off; pid nginx.pid; error_log stderr; events {{}}
        http {{ access_log off; {paths} {http}
        server {{ listen 127.0.0.1:{port}; {directives} }} }}"""
    )
    return server(port, "nginx", "-e", "stderr", "-p", folder, "-c", "nginx.conf")


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def run(*command, check=True, **options):
    result = subprocess.run(
        [str(part) for part in command], capture_output=True, timeout=120, **options
    )
    assert not check or result.returncode == 0, (result.stdout, result.stderr)
    return result


def cli(folder, *arguments, **options):
    return run(BINARY, *arguments, cwd=folder, **({"text": True} | options))


@contextlib.contextmanager
def server(port, *command, **options):
    """Runs an outside program for as long as the block lasts."""
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([str(part) for part in command], **(quiet | options)) as process:
        try:
            eventually(lambda: is_listening(port), command[0])
            yield process
        finally:
            process.terminate()


class Gateway:
    def __init__(self, folder, config, port=0, wrapper=()):
        self.folder, self.wrapper = folder, wrapper
        if config is not None:
            (folder / "countersign.toml").write_text(
                f"[[listen]]\naddress = '127.0.0.1:{port}'\n{config}"
            )
        self.start()

    def start(self):
        with open(self.folder / "stdout", "a") as out, open(self.folder / "stderr", "w") as err:
            self.process = subprocess.Popen(
                [*self.wrapper, BINARY, "serve"], cwd=self.folder, stdout=out, stderr=err
            )
        eventually(
            lambda: self.process.poll() is not None or " ready\n" in self.messages(), "start"
        )
        assert self.process.poll() is None, self.messages()
        self.url, *self.others = re.findall(r"listening on (\S+)", self.messages())

    @property
    def port(self):
        return int(self.url.rsplit(":", 1)[1])

    def reload(self, old, new):
        path, count = self.folder / "countersign.toml", self.messages().count("INFO reloaded")
        path.write_text(path.read_text().replace(old, new))
        self.process.send_signal(signal.SIGHUP)
        eventually(lambda: self.messages().count("INFO reloaded") > count, "a reload")

    def kill(self):
        self.process.kill()
        self.process.wait()
        assert "panicked" not in self.messages()

    def messages(self):
        return (self.folder / "stderr").read_text()

    def log(self):
        lines = (self.folder / "stdout").read_text().splitlines(keepends=True)
        return [json.loads(line) for line in lines if line.endswith("\n")]

    def verdict(self, response):
        """The status, and the reason that the log gives for it. `entry` keeps the whole line."""
        wanted = response.headers["X-Request-ID"]
        entries = eventually(
            lambda: [e for e in self.log() if e["request_id"] == wanted], "a log line"
        )
        self.entry = entries[0]
        return response.status_code, self.entry.get("reason")


class Upstream(http.server.ThreadingHTTPServer):
    """Answers with the caller's subject, and keeps each request in `seen`."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.seen = []
        self.url = f"http://127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def route(self, *sources, options=""):
        return (
            f"\n[[route]]\npath = '/'\nauth = {list(sources)}\nupstream = '{self.url}'\n{options}\n"
        )


class Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    wbufsize = -1

    def answer(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.seen.append((self.path, self.headers, body))
        subject = self.headers.get("X-Auth-Subject", "").encode("latin-1")
        self.send_response(200)
        self.send_header("Content-Type", "text/plain; charset=utf-8")
        self.send_header("Content-Length", len(subject))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(subject)

    do_GET = do_HEAD = do_POST = do_PUT = do_DELETE = answer

    def log_message(self, *_):
        pass
