"""What the makers of seeds share."""

import base64
import hashlib
import re
import subprocess
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SECRET = "c2VjcmV0IG9mIHRoZSBzZWVkcw=="
# When the seeds are signed.
NOW = 1800000000


def run(*command: str) -> bytes:
    return subprocess.run(command, check=True, capture_output=True).stdout


def seed(target: str, *inputs: bytes | str) -> None:
    Path("corpus", target).mkdir(parents=True, exist_ok=True)
    for content in (text.encode() if isinstance(text, str) else text for text in inputs):
        Path("corpus", target, hashlib.sha1(content).hexdigest()).write_bytes(content)


def der(pem: bytes) -> bytes:
    return base64.b64decode(re.sub(rb"-----.*-----", b"", pem))
