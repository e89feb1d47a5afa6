"""A shadow route forwards what it would refuse."""

import pytest
import requests

TOKEN = "a-token-of-ada-for-tests"


@pytest.mark.parametrize("size", [1000, 1001, 300_000])
def test_a_chunked_body_over_max_body_is_only_reported(size, start, upstream):
    source = f"[auth.ci]\nscheme = 'bearer'\ntokens.ada = '{TOKEN}'"
    options = "mode = 'shadow'\nmax_body = 1000\nbuffer_requests = true"
    gateway = start(source + upstream.route("ci", options=options))
    chunks = iter([b"a" * 600, b"a" * (size - 600)])
    response = requests.post(gateway.url, chunks, headers={"Authorization": f"Bearer {TOKEN}"})
    reason, subject = (None, "ada") if size == 1000 else ("body_too_large", "")
    assert (gateway.verdict(response), response.text) == ((200, reason), subject)
    assert upstream.seen[0][2] == b"a" * size
