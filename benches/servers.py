"""The configurations under test. Both proxies check the same token and set the same headers."""

import base64
import hmac
import json
import time
from contextlib import AbstractContextManager
from pathlib import Path

from rig import BINARY, LOAD_CORE, MEASURED_CORE, Server, free_port, running

SECRET = "0123456789abcdef" * 4


def encode(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def token(subject: str = "alice") -> str:
    parts = [{"typ": "JWT", "alg": "HS512"}, {"sub": subject, "iat": int(time.time())}]
    text = ".".join(encode(json.dumps(part, separators=(",", ":")).encode()) for part in parts)
    return f"{text}.{encode(hmac.digest(SECRET.encode(), text.encode(), 'sha512'))}"


def upstream(folder: Path) -> AbstractContextManager[Server]:
    port = free_port()
    (folder / "nginx.conf").write_text(f"""
        daemon off; master_process off; pid nginx.pid; error_log stderr;
        events {{ worker_connections 4096; }}
        http {{
            access_log off; keepalive_requests 1000000000;
            server {{ listen 127.0.0.1:{port}; location / {{ return 200 "ok"; }} }}
        }}
    """)
    return running(["nginx", "-p", str(folder), "-c", "nginx.conf"], port, LOAD_CORE, folder)


def countersign(folder: Path, origin: Server) -> AbstractContextManager[Server]:
    port = free_port()
    (folder / f"{port}.toml").write_text(f"""
        server = {{ threads = 1, access_log = "off" }}
        listen = [{{ address = "127.0.0.1:{port}" }}]
        auth.app = {{ scheme = "jwt", algorithms = ["HS512"], secret = "{SECRET}", max_age = "9m" }}
        route = [{{ path = "/", auth = ["app"], upstream = "http://127.0.0.1:{origin.port}" }}]
    """)
    return running([BINARY, "serve", "-c", f"{port}.toml"], port, MEASURED_CORE, folder)


def haproxy(folder: Path, origin: Server) -> AbstractContextManager[Server]:
    port = free_port()
    (folder / f"{port}.cfg").write_text(
        f"""
        global
            nbthread 1
        defaults
            mode http
            timeout connect 5s
            timeout client 75s
            timeout server 60s
            http-reuse always
        listen gateway
            bind 127.0.0.1:{port}
            unique-id-format %[uuid()]
            http-request set-var(txn.token) http_auth_bearer
            http-request deny status 401 unless {{ var(txn.token),jwt_header_query('$.alg') -m str HS512 }}
            http-request deny status 401 unless {{ var(txn.token),jwt_verify("HS512","{SECRET}") -m int 1 }}
            http-request set-var(txn.iat) var(txn.token),jwt_payload_query('$.iat','int')
            http-request deny status 401 unless {{ date,sub(txn.iat) -m int 0:540 }}
            http-request set-header X-Auth-Source app
            http-request set-header X-Auth-Scheme jwt
            http-request set-header X-Auth-Subject %[var(txn.token),jwt_payload_query('$.sub')]
            http-request set-header X-Forwarded-For %[src]
            http-request set-header X-Forwarded-Proto http
            http-request set-header X-Forwarded-Host %[req.hdr(host)]
            http-request set-header X-Request-ID %[unique-id]
            http-response set-header X-Request-ID %[unique-id]
            server origin 127.0.0.1:{origin.port}
    """.rstrip(" ")
    )
    return running(["haproxy", "-db", "-f", f"{port}.cfg"], port, MEASURED_CORE, folder)
