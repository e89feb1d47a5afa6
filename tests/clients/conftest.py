import pytest
from harness import Gateway, Upstream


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
