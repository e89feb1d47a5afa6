"""Keys for the signing service, and a client as release pipelines have them."""

import base64
import io
import zipfile

import requests
from harness import run
from requests_hawk import HawkAuth

KEY = "a-shared-secret-for-tests"
CA = "-addext keyUsage=keyCertSign,cRLSign,digitalSignature -addext extendedKeyUsage=codeSigning"


def b64(data):
    return base64.b64encode(data).decode()


def openssl(folder, arguments, **options):
    return run("openssl", *arguments.split(), cwd=folder, **options)


def make_key(folder, name):
    """`rsa` in PKCS#1, or a curve such as `P-384` in SEC1; with a CA certificate for it."""
    make = "genrsa -traditional 2048" if name == "rsa" else f"ecparam -genkey -name {name}"
    (folder / f"{name}.key").write_bytes(openssl(folder, make).stdout)
    openssl(
        folder, f"req -x509 -key {name}.key -days 90 -subj /O=Test/CN={name} {CA} -out {name}.pem"
    )
    openssl(folder, f"pkey -in {name}.key -pubout -out {name}.pub")


def config(extra="", **signers):
    """alice may use every signer, and bob only the last."""
    tables = "".join(f"[signing.signers.{name}]\n{keys}\n" for name, keys in signers.items())
    return f"""
        [auth.release]
        scheme = "hawk"
        keys = {{ alice = "{KEY}", bob = "{KEY}", carol = "{KEY}", monitor = "{KEY}" }}
        require_payload_hash = false
        [[route]]
        path = "/"
        auth = ["release"]
        service = "signing"
        [signing]
        {extra}
        [signing.permissions]
        "release:alice" = {list(signers)}
        "release:bob" = {list(signers)[-1:]}
        {tables}
    """


def post(gateway, route, items, user="alice"):
    return requests.post(f"{gateway.url}/sign/{route}", json=items, auth=HawkAuth(id=user, key=KEY))


def sign(gateway, route, data, keyid=None, **options):
    response = post(gateway, route, [{"input": b64(data), "keyid": keyid, "options": options}])
    assert response.status_code == 201, response.text
    return response.json()[0]


def refusal(gateway, route, data, keyid=None, **options):
    response = post(gateway, route, [{"input": b64(data), "keyid": keyid, "options": options}])
    assert response.status_code == 400 and response.text.startswith("item 0: "), response.text
    return response.text


def flipped(data, index=-1):
    changed = bytearray(data)
    changed[index] ^= 1
    return bytes(changed)


def zipped(files, start=b""):
    """Names that end in .so or .png are stored, and the rest deflated."""
    archive = io.BytesIO(start)
    with zipfile.ZipFile(archive, "a") as writer:
        for name, content in files:
            stored = name.endswith((".so", ".png"))
            writer.writestr(name, content, zipfile.ZIP_STORED if stored else zipfile.ZIP_DEFLATED)
    return archive.getvalue()
