"""Single-use requests of each kind, sent at a bounded rate, with a record of their answers."""

import base64
import collections
import contextlib
import hashlib
import hmac
import http.client
import itertools
import json
import threading
import time
import uuid
from dataclasses import dataclass, field

import baltrad
import mohawk
from harness import eventually

SECRET = "whsec_a2V5LWZvci10aGUtdXBncmFkZS10ZXN0"
HOST = "gateway.test"
TOKEN = {"Authorization": f"Bearer {SECRET}"}
WEBHOOKS = ["github", "stripe", "slack", "standard"]
SENDERS = 8
# Each round is a request and its copy, so all senders together stay near 400 requests a second.
ROUND_TIME = 0.05
MAX_ROUNDS = 4000


@dataclass
class Request:
    method: str
    target: str
    headers: dict
    body: bytes = b""
    kind: str = ""
    # The first is the request's own, and the others are those of its copies.
    statuses: list = field(default_factory=list)


def mac(*parts, key=None):
    return hmac.digest(key or SECRET.encode(), "".join(parts).encode(), "sha256")


def b64(data):
    return base64.b64encode(data).decode()


class Traffic:
    def __init__(self, folder, port, upstream):
        self.folder, self.port, self.upstream = folder, port, upstream
        self.node_key = baltrad.dsa_key((1024, 160))
        self.requests, self.pastes, self.errors, self.sent = [], {}, [], []

    def configure(self, data_dir):
        """Writes the gateway's configuration, and the keys that it names."""
        (self.folder / "north.pem").write_bytes(self.node_key.public_key().export_key())
        baltrad.write_key_set(self.folder / "north.pub", [self.node_key])
        sources = {
            "hawk": f"scheme = 'hawk'\nkeys.alice = '{SECRET}'\nmax_skew = '10m'",
            "signature": f"scheme = 'http-signature'\nkeys.alice = '{SECRET}'",
            "crypto": "scheme = 'exchange-crypto'\nkeys.north.file = 'north.pem'",
            "keyczar": "scheme = 'exchange-keyczar'\nkeys.north.dir = 'north.pub'",
        }
        for name in WEBHOOKS:
            sources[name] = f"scheme = 'webhook'\nformat = '{name}'\nsecret = '{SECRET}'"
        text = f"""
            server.data_dir = '{data_dir}'
            server.idle_timeout = '10m'
            paste.pow_difficulty = 1
            listen = [{{ address = '127.0.0.1:{self.port}' }}]
            [auth.ci]\nscheme = 'bearer'\ntokens.deploy = '{SECRET}'
            [[route]]\npath = '/paste'\nauth = ['ci']\nservice = 'paste'
        """
        for name, keys in sources.items():
            text += f"[auth.{name}]\n{keys}\n[[route]]\npath = '/{name}'\nauth = ['{name}']\n"
            text += f"upstream = '{self.upstream.url}'\n"
        (self.folder / "countersign.toml").write_text(text)

    def connection(self):
        return http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)

    def send(self, connection, request):
        """Never retries, so a connection that is dropped raises an error."""
        headers = request.headers | {"Host": HOST}
        connection.request(request.method, request.target, request.body, headers)
        response = connection.getresponse()
        body = response.read()
        request.statuses.append(response.status)
        self.sent.append(time.monotonic())
        return body

    def hawk(self, name, _):
        credentials = {"id": "alice", "key": SECRET, "algorithm": "sha256"}
        options = {"content": name, "content_type": "", "nonce": name}
        sender = mohawk.Sender(credentials, f"http://{HOST}/hawk/{name}", "POST", **options)
        headers = {"Authorization": sender.request_header}
        return Request("POST", f"/hawk/{name}", headers, name.encode())

    def signature(self, name, _, parameters=""):
        parts = {"@method": "GET", "@authority": HOST, "@path": f"/signature/{name}", "@query": "?"}
        covered = " ".join(f'"{part}"' for part in parts)
        parameters = f'({covered});created={int(time.time())};keyid="alice"{parameters}'
        lines = [f'"{part}": {value}\n' for part, value in parts.items()]
        signature = b64(mac(*lines, f'"@signature-params": {parameters}'))
        headers = {"Signature-Input": f"sig={parameters}", "Signature": f"sig=:{signature}:"}
        return Request("GET", parts["@path"], headers)

    def signature_with_nonce(self, name, connection):
        return self.signature(name, connection, f';nonce="{name}"')

    def crypto(self, name, _):
        return Request("POST", f"/crypto/{name}", baltrad.crypto_headers(self.node_key), b"volume")

    def keyczar(self, name, _):
        headers = baltrad.dex_headers(self.node_key, f"http://{HOST}/keyczar/{name}")
        return Request("POST", f"/keyczar/{name}", headers, b"volume")

    def github(self, name, _):
        headers = {"X-Hub-Signature-256": f"sha256={mac(name).hex()}"}
        return Request("POST", f"/github/{name}", headers, name.encode())

    def stripe(self, name, _):
        now = str(int(time.time()))
        headers = {"Stripe-Signature": f"t={now},v1={mac(now, '.', name).hex()}"}
        return Request("POST", f"/stripe/{name}", headers, name.encode())

    def slack(self, name, _):
        now = str(int(time.time()))
        signature = f"v0={mac('v0:', now, ':', name).hex()}"
        headers = {"X-Slack-Request-Timestamp": now, "X-Slack-Signature": signature}
        return Request("POST", f"/slack/{name}", headers, name.encode())

    def standard(self, name, _):
        now, key = str(int(time.time())), base64.b64decode(SECRET.removeprefix("whsec_"))
        signature = f"v1,{b64(mac(f'{name}.{now}.{name}', key=key))}"
        headers = {"webhook-id": name, "webhook-timestamp": now, "webhook-signature": signature}
        return Request("POST", f"/standard/{name}", headers, name.encode())

    def paste(self, name, connection):
        """Its proof of work passes once."""
        challenge = json.loads(self.send(connection, Request("GET", "/paste/challenge", TOKEN)))
        solution = next(
            str(number)
            for number in itertools.count()
            if hashlib.sha256(f"{challenge['nonce']}:{number}".encode()).digest()[0] < 128
        )
        proof = {"X-PoW-Token": challenge["token"], "X-PoW-Solution": solution}
        return Request("POST", "/paste", TOKEN | proof, name.encode())

    def burning_read(self, name, connection):
        creation = self.paste(name, connection)
        creation.headers["X-Burn-After-Read"] = "1"
        paste = json.loads(self.send(connection, creation))
        return Request("GET", f"/paste/{paste['id']}/raw", TOKEN)

    # Each kind, and the statuses that its copy may get. No webhook's copy is forwarded.
    KINDS = {
        **dict.fromkeys(["hawk", "signature", "signature_with_nonce", "crypto", "keyczar"], {401}),
        **dict.fromkeys(WEBHOOKS, {200, 401, 503}),
        "paste": {400},
        "burning_read": {404},
    }

    def send_twice(self, kind, kept, is_kept_first):
        """Sends a request on the kept connection or a new one, and its copy on the other."""
        with contextlib.closing(self.connection()) as fresh:
            first, second = (kept, fresh) if is_kept_first else (fresh, kept)
            request = getattr(self, kind)(uuid.uuid4().hex, fresh)
            request.kind, answer = kind, self.send(first, request)
            self.send(second, request)
        if kind == "paste":
            self.pastes[json.loads(answer)["id"]] = request.body
        self.requests.append(request)

    def keep_sending(self, number, stop):
        kinds = itertools.islice(itertools.cycle(self.KINDS), number, number + MAX_ROUNDS)
        with contextlib.closing(self.connection()) as kept:
            for turn, kind in enumerate(kinds):
                if stop.wait(ROUND_TIME):
                    return
                try:
                    self.send_twice(kind, kept, turn % 2)
                except Exception as error:
                    self.errors.append((kind, error))
                    kept.close()

    @contextlib.contextmanager
    def straddling(self):
        """After the block, sends each kind to both the old and the new process, in both orders."""
        cases = list(itertools.product(self.KINDS, [True, False]))
        with contextlib.ExitStack() as stack:
            held = [stack.enter_context(contextlib.closing(self.connection())) for _ in cases]
            for connection in held:
                self.send(connection, Request("GET", "/paste/challenge", TOKEN))
            yield
            for connection, (kind, is_old_first) in zip(held, cases, strict=True):
                self.send_twice(kind, connection, is_old_first)
                assert connection.sock is None, "only a retiring process closes after its answer"

    @contextlib.contextmanager
    def flowing(self):
        """Traffic flows before the block, during it and after it."""
        stop = threading.Event()
        senders = [
            threading.Thread(target=self.keep_sending, args=(number, stop))
            for number in range(SENDERS)
        ]
        for sender in senders:
            sender.start()
        try:
            self.await_rounds(400)
            with self.straddling():
                yield
                self.await_rounds(50)
            self.await_rounds(400)
        finally:
            stop.set()
            for sender in senders:
                sender.join()
        seconds = self.sent[-1] - self.sent[0]
        print(f"\n{len(self.sent)} requests in {seconds:.1f} s, {len(self.requests)} single-use")

    def await_rounds(self, count):
        for _ in range(count // 50):
            goal = len(self.requests) + 50
            eventually(lambda goal=goal: len(self.requests) >= goal or self.errors, "traffic")
        assert not self.errors

    def check(self):
        """Sends every request again, and checks that each has passed exactly once."""
        assert not self.errors
        with contextlib.closing(self.connection()) as connection:
            for request in self.requests:
                self.send(connection, request)
            for name, content in self.pastes.items():
                assert self.send(connection, Request("GET", f"/paste/{name}/raw", TOKEN)) == content
        assert self.sent[-1] - self.sent[0] < 290, "so late, a copy is refused for its age alone"
        assert {request.kind for request in self.requests} == set(self.KINDS)
        for request in self.requests:
            first, *copies = request.statuses
            assert first in (200, 201) and set(copies) <= self.KINDS[request.kind], request
        arrived = collections.Counter(path for path, *_ in self.upstream.seen)
        forwarded = [one.target for one in self.requests if not one.target.startswith("/paste")]
        assert arrived == dict.fromkeys(forwarded, 1)
