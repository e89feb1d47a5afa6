import pytest
from authorities import OpenSsl
from harness import Gateway, Upstream, run
from limits import MIB, usage
from sites import sites
from softhsm import Token


@pytest.fixture
def upstream():
    with Upstream() as server:
        yield server
        server.shutdown()


@pytest.fixture
def start(tmp_path):
    """Starts gateways, and ends them after the test."""
    started = []

    def start(config, folder=tmp_path, **options):
        folder.mkdir(exist_ok=True)
        started.append(Gateway(folder, config, **options))
        return started[-1]

    yield start
    for gateway in started:
        gateway.kill()


@pytest.fixture
def capped(start):
    """Starts gateways, and fails if one has passed its cap on memory or on seconds of CPU."""
    caps = []

    def capped(config, memory=200 * MIB, seconds=60, **options):
        caps.append((start(config, **options), memory, seconds))
        return caps[-1][0]

    yield capped
    for gateway, memory, seconds in caps:
        peak, spent = usage(gateway)
        assert peak < memory and spent < seconds


@pytest.fixture
def site(tmp_path):
    with sites(tmp_path) as start_one:
        yield start_one


@pytest.fixture
def gpg(tmp_path):
    home = tmp_path / "g"
    home.mkdir(0o700)
    (home / "gpg-agent.conf").write_text("s2k-count 65536")

    def gpg(arguments, passphrase="", **options):
        batch = [
            "--homedir",
            home,
            "--batch",
            "--pinentry-mode",
            "loopback",
            "--passphrase",
            passphrase,
        ]
        return run("gpg", *batch, *arguments.split(), cwd=tmp_path, **options).stdout

    yield gpg
    run("gpgconf", "--homedir", home, "--kill", "all")


@pytest.fixture
def pki(tmp_path):
    return OpenSsl(tmp_path)


@pytest.fixture
def token(tmp_path, monkeypatch):
    return Token(tmp_path, monkeypatch)
