import pytest
from harness import Upstream


@pytest.fixture
def upstream():
    with Upstream() as server:
        yield server
        server.shutdown()
