"""Large inputs for the jobs of `growth.py`."""

import datetime
import hashlib
import hmac
import os
import struct
import time
from pathlib import Path

from credentials import SECRET
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding, load_pem_private_key
from rig import output


def sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def aws_chunked(path: str, chunks: int, size: int) -> tuple[dict[str, str], bytes]:
    """The headers and the body of a POST to the host `gateway`, with each chunk signed."""
    now = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
    scope, key = f"{now[:8]}/eu-north-1/s3/aws4_request", f"AWS4{SECRET}".encode()
    for part in scope.split("/"):
        key = hmac.digest(key, part.encode(), "sha256")

    def sign(kind: str, *lines: str) -> str:
        return hmac.digest(key, "\n".join([kind, now, scope, *lines]).encode(), "sha256").hex()

    payload = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD"
    headers = {"content-encoding": "aws-chunked", "host": "gateway"}
    headers |= {"x-amz-content-sha256": payload, "x-amz-date": now}
    headers["x-amz-decoded-content-length"] = str(chunks * size)
    names, lines = ";".join(headers), "".join(f"{n}:{value}\n" for n, value in headers.items())
    request = f"POST\n{path}\n\n{lines}\n{names}\n{payload}"
    signature = sign("AWS4-HMAC-SHA256", sha256(request.encode()))
    attributes = f"Credential=alice/{scope}, SignedHeaders={names}, Signature={signature}"
    pieces = []
    for chunk in [bytes(size)] * chunks + [b""]:
        signature = sign("AWS4-HMAC-SHA256-PAYLOAD", signature, sha256(b""), sha256(chunk))
        pieces.append(b"%x;chunk-signature=%s\r\n%s\r\n" % (len(chunk), signature.encode(), chunk))
    return headers | {"authorization": f"AWS4-HMAC-SHA256 {attributes}"}, b"".join(pieces)


def rpm_header(region: int, entries: list[tuple[int, int, int, bytes]]) -> bytes:
    """Each entry is a tag, a type, a count and the data, which is padded to whole words."""
    index, data = bytearray(), bytearray()
    for tag, kind, count, value in entries:
        index += struct.pack(">IIII", tag, kind, len(data), count)
        data += value + bytes(-len(value) % 4)
    index[:0] = struct.pack(">IIII", region, 7, len(data), 16)
    data += struct.pack(">IIiI", region, 7, -len(index), 16)
    return b"\x8e\xad\xe8\x01" + struct.pack(">III", 0, len(index) // 16, len(data)) + index + data


def rpm(entries: int) -> bytes:
    """With that many more entries in each header, and a KiB of payload for each."""
    more = [(10_000 + n, 7, 16, bytes(16)) for n in range(entries)]
    main = rpm_header(63, more)
    contents = main + os.urandom(entries << 10)
    digests = [
        (273, 6, 1, sha256(main).encode() + b"\0"),
        (1000, 4, 1, struct.pack(">I", len(contents))),
        (1004, 7, 16, hashlib.md5(contents).digest()),
    ]
    signatures = rpm_header(62, digests + more)
    lead = b"\xed\xab\xee\xdb\x03".ljust(96, b"\0")
    return lead + signatures + bytes(-len(signatures) % 8) + contents


def openpgp_key() -> str:
    """The name of its file."""
    os.mkdir("gnupg", 0o700)
    gpg = ["gpg", "--homedir", "gnupg", "--batch", "--pinentry-mode=loopback", "--passphrase="]
    output(*gpg, "--quick-generate-key", "packager", "ed25519", "sign", "never")
    Path("packager.asc").write_text(output(*gpg, "--armor", "--export-secret-keys"))
    output("gpgconf", "--homedir", "gnupg", "--kill", "all")
    return "packager.asc"


def write_revocation_list(entries: int) -> None:
    """Writes ca.crl, and its authority's ca.pem."""
    files = ["-keyout", "ca.key", "-out", "ca.pem"]
    output("openssl", "req", "-x509", "-nodes", "-newkey", "ed25519", "-subj", "/CN=ca", *files)
    key = load_pem_private_key(Path("ca.key").read_bytes(), None)
    assert isinstance(key, Ed25519PrivateKey)
    name = x509.load_pem_x509_certificate(Path("ca.pem").read_bytes()).subject
    now = datetime.datetime.now(datetime.UTC).replace(tzinfo=None)
    serials = (x509.random_serial_number() for _ in range(entries))
    revoked = [x509.RevokedCertificateBuilder(serial, now).build() for serial in serials]
    until = now + datetime.timedelta(days=30)
    builder = x509.CertificateRevocationListBuilder(name, now, until, [], revoked)
    Path("ca.crl").write_bytes(builder.sign(key, None).public_bytes(Encoding.DER))
