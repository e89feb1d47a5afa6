"""What ten times the job costs. Each figure is a ratio to the smaller job, so 10 is linear."""

import base64
import http.client
import json
import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import cpu
import exchange
import growth_inputs
import jwt
import servers
from credentials import HAWK, SECRET, encode
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from memory import upload
from rig import MIB, ROOT, Figure, Server

sys.path.append(str(ROOT / "tests/clients"))
from radar_files import SOURCES, radar_file  # noqa: E402

TOKEN = {"Authorization": f"Bearer {SECRET}"}


def tenfold(
    name: str, usual: int, text: Callable[[int], str], job: Callable[[Server, int], object]
) -> Figure:
    costs = []
    for count in (usual, usual * 10):
        with servers.countersign(text(count)) as ours:
            job(ours, count)
            costs.append((ours.cpu_seconds(), ours.memory("VmHWM")))
    (small, little), (large, much) = costs
    detail = f"{small:.2f} to {large:.2f} s of CPU; {little:.0f} to {much:.0f} MiB"
    return Figure(name, [large / small], detail=detail)


def post(server: Server, requests: Iterable[tuple[str, dict[str, str], bytes]]) -> None:
    """Each request is a path, its headers and its body."""
    connection = http.client.HTTPConnection("127.0.0.1", server.port, timeout=60)
    for path, headers, body in requests:
        connection.request("POST", path, body, headers)
        if (response := connection.getresponse()).status > 201:
            raise SystemExit(response.read())
        response.read()


def growth(origin: Server) -> Iterator[Figure]:
    def body(server: Server, size: int) -> None:
        with open("body", "wb") as file:
            file.truncate(size * MIB)
        upload(server, "/sink", "body")

    def batch(server: Server, items: int) -> None:
        Path("batch").write_text(json.dumps(json.loads(cpu.BATCH)[:1] * items))
        upload(server, "/signing/sign/data", "batch", "bearer")

    def records(path: str) -> Callable[[Server, int], None]:
        return lambda server, count: post(
            server, ((path, TOKEN, os.urandom(100)) for _ in range(count))
        )

    held = HAWK + servers.route(origin, "hawk") + 'max_body = "1GiB"'
    paste = servers.service("paste") + "[paste]\npow_difficulty = 0"
    yield tenfold("A signed body of 64 MiB", 64, lambda _: held, body)
    yield tenfold("A batch of 256", 256, lambda _: servers.signing(), batch)
    yield tenfold(
        "Loading 10,000 routes and tokens",
        10_000,
        lambda n: cpu.many(origin, n, n),
        lambda *_: time.sleep(0.5),
    )
    yield tenfold("Storing 2,000 pastes", 2000, lambda _: paste, records("/paste"))
    yield tenfold(
        "Storing 2,000 files",
        2000,
        lambda _: servers.service("exchange"),
        records("/exchange/file/"),
    )
    for row in (chunks, radar_attributes, package, revocation_list, patterns, key_set):
        yield row(origin)


def chunks(origin: Server) -> Figure:
    def job(server: Server, count: int) -> None:
        post(server, [("/sink", *growth_inputs.aws_chunked("/sink", count, 256))])

    text = f'sdk = {{ scheme = "aws-sigv4", keys.alice = "{SECRET}" }}\n'
    text += servers.route(origin, "sdk") + 'max_body = "1GiB"'
    return tenfold("An `aws-chunked` body of 30,000 signed chunks", 30_000, lambda _: text, job)


def radar_attributes(_: Server) -> Figure:
    def job(server: Server, count: int) -> None:
        def change(file: Any) -> None:
            file.create_group("how").attrs.update({f"a{n}": n for n in range(count)})

        exchange.send(server, [radar_file(file_format="latest", change=change)] * 20)

    Path("sources.xml").write_text(SOURCES)
    text = servers.service("exchange") + "[exchange]\nsources = 'sources.xml'\n"
    text += "subscriptions.all.allow_duplicates = true"
    return tenfold("An HDF5 file with 1,000 attributes, 20 times", 1000, lambda _: text, job)


def package(_: Server) -> Figure:
    def job(server: Server, entries: int) -> None:
        file = {"name": "a.rpm", "content": base64.b64encode(growth_inputs.rpm(entries)).decode()}
        Path("batch").write_text(json.dumps([{"files": [file]}]))
        upload(server, "/signing/sign/files", "batch", "bearer")

    key = growth_inputs.openpgp_key()
    text = f"""{servers.service("signing")}
        [signing]
        permissions."bearer:alice" = ["a"]
        signers.a = {{ type = "gpg2", mode = "rpmsign", private_key = "{key}" }}
    """
    return tenfold("An RPM of 6 MiB, with 6,000 entries in each header", 6000, lambda _: text, job)


def revocation_list(origin: Server) -> Figure:
    def text(entries: int) -> str:
        growth_inputs.write_revocation_list(entries)
        source = 'staff = { scheme = "client-cert", ca = "ca.pem", crl = "ca.crl" }\n'
        return source + servers.route(origin, "staff")

    return tenfold("Loading 30,000 revocations", 30_000, text, lambda *_: time.sleep(0.5))


def patterns(origin: Server) -> Figure:
    def text(count: int) -> str:
        paths = (f"/{{tenant}}/kind{n // 10}/{{id}}/part{n % 10}" for n in range(count))
        return "".join(servers.route(origin, "bearer", path) for path in paths)

    def job(server: Server, count: int) -> None:
        post(server, ((f"/a/kind{n // 10}/7/part{n % 10}", TOKEN, b"") for n in range(count)))

    return tenfold("1,000 path patterns, and a request to each", 1000, text, job)


def key_set(origin: Server) -> Figure:
    keys: list[Any] = [Ed25519PrivateKey.generate() for _ in range(1000)]

    def text(count: int) -> str:
        points = (encode(key.public_key().public_bytes_raw()) for key in keys[:count])
        listed = [
            {"kty": "OKP", "crv": "Ed25519", "x": x, "kid": str(n)} for n, x in enumerate(points)
        ]
        # The upstream serves files whose names start with `large`.
        Path("large.json").write_text(json.dumps({"keys": listed}))
        url = origin.url("/large.json")
        source = f"idp = {{ scheme = 'jwt', algorithms = 'EdDSA', jwks_url = '{url}' }}\n"
        return source + servers.route(origin, "idp")

    def job(server: Server, count: int) -> None:
        claims = {"exp": int(time.time()) + 600}
        tokens = (jwt.encode(claims, keys[n], "EdDSA", {"kid": str(n)}) for n in range(count))
        post(server, (("/", {"Authorization": f"Bearer {token}"}, b"") for token in tokens))

    return tenfold("A key set of 100 keys, and a token for each", 100, text, job)
