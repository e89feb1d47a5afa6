"""Sends the traffic from which `make profile` learns which code is busy."""

import compare
import cpu
import load
import traffic

ROWS = [
    *(cpu.jwt, cpu.fresh_tokens, cpu.refusal, cpu.logs, cpu.http2, cpu.large, cpu.size),
    *(cpu.schemes, cpu.aws_sigv4, cpu.cavage_hmac, cpu.opaque, cpu.session),
    *(traffic.browser, traffic.reconnecting, traffic.handshakes, traffic.posts),
    *(traffic.posts_over_tls, traffic.identity_token, traffic.callers, traffic.signed_body),
]

if __name__ == "__main__":
    load.ROUNDS = 1
    for row in ROWS:
        compare.measure(row)
