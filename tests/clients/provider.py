"""An OpenID provider that we did not write: npm's oidc-provider, on loopback."""

import contextlib
import json
from pathlib import Path
from urllib.parse import quote, quote_plus

import requests
from harness import free_port, server

# Of every client. It has characters that a client must encode (RFC 6749 section 2.3.1).
SECRET = "the secret: of+the/clients%20~"
INTROSPECTION = "/token/introspection"


class Provider:
    """Its clients are `gateway`, `app`, `poster`, which sends its secret in the form, `public`,
    which has none, and `bound`, whose tokens are bound to a certificate."""

    def __init__(self, folder, port):
        self.folder, self.issuer = folder, f"http://127.0.0.1:{port}"
        self.process = None

    def set_accounts(self, accounts):
        """Claims by login name. The sign-in page takes any password."""
        (self.folder / "accounts.json").write_text(json.dumps(accounts))

    def omit(self, *members):
        """Leaves these out of its JSON answers from now on, as some providers do."""
        (self.folder / "omitted.json").write_text(json.dumps(members))

    def fail(self, *paths):
        """Answers 503 for these paths from now on, and serves all others."""
        (self.folder / "failing.json").write_text(json.dumps(paths))

    def token(self, form="jwt", scope="read", claims=None, lifetime=600, certificate=None):
        """An access token for the audience `orders`. `form` is "jwt" or "opaque"."""
        fields = {"grant_type": "client_credentials", "resource": f"urn:{form}:orders"}
        headers = {"X-Claims": json.dumps(claims or {}), "X-Lifetime": str(lifetime)}
        if certificate:
            headers["X-Certificate"] = quote(certificate)
        client = "bound" if certificate else "app"
        return self.post("/token", client, fields | {"scope": scope}, headers).json()[
            "access_token"
        ]

    def introspection(self, client="gateway"):
        """The keys of a source that asks this provider about tokens."""
        return (
            f"scheme = 'introspection'\nurl = '{self.issuer}{INTROSPECTION}'\n"
            f"client_id = '{client}'\nclient_secret = {{ literal = '{SECRET}' }}\n"
        )

    def revoke(self, token):
        self.post("/token/revocation", "app", {"token": token})

    def post(self, path, client, fields, headers=None):
        auth = (client, quote_plus(SECRET))
        response = requests.post(self.issuer + path, fields, auth=auth, headers=headers)
        assert response.ok, response.text
        return response

    def count(self, path):
        """How many requests it has had for `path`."""
        return (self.folder / "requests").read_text().splitlines().count(path)


@contextlib.contextmanager
def provider(folder, accounts=None, redirect_uris=(), post_logout_redirect_uris=(), **options):
    """Runs it for as long as the block lasts. With `redirect_uris`, `gateway` can sign people in.
    `options` replace keys of oidc-provider's configuration, as `ttl={"IdToken": 2}` does."""
    folder.mkdir(exist_ok=True)
    port = free_port()
    running = Provider(folder, port)
    running.set_accounts(accounts or {})
    running.omit()
    running.fail()
    (folder / "requests").touch()
    settings = {
        "port": port,
        "secret": SECRET,
        "redirect_uris": list(redirect_uris),
        "post_logout_redirect_uris": list(post_logout_redirect_uris),
        "configuration": options,
    }
    script = Path(__file__).with_name("provider.js")
    with server(port, "node", script, json.dumps(settings), cwd=folder, stderr=None) as process:
        running.process = process
        yield running
