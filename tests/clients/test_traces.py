"""Spans, as a receiver decodes them with OpenTelemetry's own protobuf definitions."""

import http.server
import json
import re
import socket
import threading
import time

import pytest
import requests
from harness import ROOT, cli, eventually
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2 as service
from opentelemetry.proto.trace.v1.trace_pb2 import Span, SpanFlags, Status

TOKEN = "the-callers-token-0123456789"
SOURCE = f"[auth.app]\nscheme = 'bearer'\ntokens.alice = '{TOKEN}'\n"
ADMIN = "[admin]\naddress = '127.0.0.1:0'\n"
TRACE, PARENT = "0af7651916cd43dd8448eb211c80319c", "b7ad6b7169203331"


class Collector(http.server.ThreadingHTTPServer):
    """Answers with the statuses in `script`, and then with 200."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Export)
        self.calls, self.taken, self.script, self.rejects = [], [], [], 0
        self.is_open = threading.Event()
        self.is_open.set()
        self.url = f"http://127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def table(self, options="", interval="20ms"):
        return f"[traces]\nendpoint = '{self.url}'\ninterval = '{interval}'\n{options}\n"

    def spans(self):
        scopes = (scope for resource in list(self.taken) for scope in resource.scope_spans)
        return [span for scope in scopes for span in scope.spans]

    def trace_of(self, response):
        """The server span of a request, and the other spans of its trace."""
        wanted = response.headers["X-Request-ID"]

        def find():
            return [s for s in self.spans() if read(s).get("countersign.request_id") == wanted]

        (server,) = eventually(find, "a span")
        return server, *(span for span in self.spans() if span.parent_span_id == server.span_id)


class Export(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        self.server.calls.append((self.path, self.headers, body))
        self.server.is_open.wait(60)
        status = self.server.script.pop(0) if self.server.script else 200
        if status == 200:
            self.server.taken += service.ExportTraceServiceRequest.FromString(body).resource_spans
        partial = service.ExportTracePartialSuccess(rejected_spans=self.server.rejects)
        answer = service.ExportTraceServiceResponse(partial_success=partial).SerializeToString()
        self.send_response(status)
        self.send_header("Location", "/elsewhere")
        self.send_header("Content-Length", len(answer))
        self.end_headers()
        self.wfile.write(answer)

    def log_message(self, *_):
        pass


@pytest.fixture
def collector():
    with Collector() as server:
        yield server
        server.is_open.set()
        server.shutdown()


def read(message):
    values = {pair.key: pair.value for pair in message.attributes}
    return {key: getattr(value, value.WhichOneof("value")) for key, value in values.items()}


def log_line(gateway, response):
    gateway.verdict(response)
    return next(e for e in gateway.log() if e["request_id"] == response.headers["X-Request-ID"])


def counts(gateway):
    page = requests.get(f"{gateway.others[0]}/metrics").text
    found = re.findall(r'^countersign_spans_total\{result="(\w+)"\} (\d+)', page, re.MULTILINE)
    return {result: int(count) for result, count in found}


def test_a_request_joins_its_callers_trace(start, upstream, collector):
    options = "headers.X-API-Key = 'the-collectors-key'\nservice_name = 'edge'\n"
    options += "attributes.'deployment.environment.name' = 'test'"
    gateway = start(collector.table(options) + SOURCE + upstream.route("app"))
    headers = {
        "Authorization": f"Bearer {TOKEN}",
        "Cookie": "session=a-secret",
        "traceparent": f"00-{TRACE}-{PARENT}-01",
        "tracestate": "one=1, two=2",
    }
    before = time.time_ns()
    response = requests.post(f"{gateway.url}/a?password=a-secret", "a-secret", headers=headers)
    server, client = collector.trace_of(response)

    assert {server.trace_id.hex(), client.trace_id.hex()} == {TRACE}
    assert log_line(gateway, response)["trace_id"] == TRACE
    assert (server.name, server.kind) == ("POST /", Span.SPAN_KIND_SERVER)
    assert (client.name, client.kind) == ("POST", Span.SPAN_KIND_CLIENT)
    assert (server.parent_span_id.hex(), server.trace_state) == (PARENT, "one=1,two=2")
    is_remote = SpanFlags.SPAN_FLAGS_CONTEXT_IS_REMOTE_MASK
    assert (server.flags & is_remote, client.flags & is_remote) == (is_remote, 0)
    assert before < server.start_time_unix_nano <= client.start_time_unix_nano
    assert client.start_time_unix_nano < client.end_time_unix_nano <= server.end_time_unix_nano
    assert server.end_time_unix_nano < time.time_ns()
    assert server.status.code == client.status.code == Status.STATUS_CODE_UNSET
    assert read(server) == {
        "http.request.method": "POST",
        "url.scheme": "http",
        "url.path": "/a",
        "server.address": "127.0.0.1",
        "client.address": "127.0.0.1",
        "http.route": "/",
        "enduser.id": "alice",
        "countersign.source": "app",
        "countersign.scheme": "bearer",
        "countersign.request_id": response.headers["X-Request-ID"],
        "http.response.status_code": 200,
        "http.request.body.size": 8,
        "http.response.body.size": 5,
    }
    assert all(f"`{key}`" in (ROOT / "docs/traces.md").read_text() for key in read(server))
    assert read(client)["server.port"] == upstream.server_port
    sent = upstream.seen[0][1]
    assert sent.get_all("traceparent") == [f"00-{TRACE}-{client.span_id.hex()}-01"]
    assert sent.get_all("tracestate") == ["one=1,two=2"]

    resource = read(collector.taken[0].resource)
    assert (resource["service.name"], resource["deployment.environment.name"]) == ("edge", "test")
    for path, headers, body in collector.calls:
        assert (path, headers["Content-Type"]) == ("/v1/traces", "application/x-protobuf")
        assert headers["X-API-Key"] == "the-collectors-key"
        assert not re.search(rb"a-secret|the-callers-token|the-collectors-key", body)


def test_any_other_request_starts_a_trace(start, upstream, collector):
    gateway, traces = start(collector.table() + upstream.route("anonymous")), set()
    for parent in [None, f"00-{TRACE}-{'0' * 16}-01", f"ff-{TRACE}-{PARENT}-01", "nonsense"]:
        response = requests.get(gateway.url, headers={"traceparent": parent, "tracestate": "a=1"})
        server, client = collector.trace_of(response)
        traces.add(trace := server.trace_id.hex())
        assert not server.parent_span_id and log_line(gateway, response)["trace_id"] == trace
        sent = upstream.seen.pop()[1]
        assert sent.get_all("traceparent") == [f"00-{trace}-{client.span_id.hex()}-03"]
        assert "tracestate" not in sent
    assert len(traces - {TRACE}) == 4


def test_refusals_and_failures(start, upstream, collector):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        down = f"upstream = 'http://127.0.0.1:{closed.getsockname()[1]}'"
        routes = f"[[route]]\npath = '/down'\nauth = 'anonymous'\n{down}" + upstream.route("app")
        gateway = start("[server]\naccess_log = 'off'\n" + collector.table() + SOURCE + routes)
        server, client = collector.trace_of(requests.get(f"{gateway.url}/down"))
    assert server.status.code == client.status.code == Status.STATUS_CODE_ERROR
    assert read(server)["error.type"] == "upstream_unreachable"
    assert "http.response.status_code" not in read(client)

    wrong = {"Authorization": "Bearer a-wrong-secret"}
    (server,) = collector.trace_of(requests.request("MADEUP", gateway.url, headers=wrong))
    assert (server.name, server.status.code) == ("HTTP /", Status.STATUS_CODE_UNSET)
    assert read(server)["http.response.status_code"] == 401 and read(server)["countersign.reason"]
    assert not any(re.search(rb"a-wrong-secret|MADEUP", body) for *_, body in collector.calls)

    right = {"Authorization": f"Bearer {TOKEN}"}
    server, client = collector.trace_of(requests.patch(gateway.url, headers=right))
    assert read(server)["error.type"] == read(client)["error.type"] == "501"


def test_sampling(start, upstream, collector):
    gateway = start(collector.table("sample = 0") + upstream.route("anonymous"))

    def flags_after(flags):
        parent = flags and f"00-{TRACE}-{PARENT}-{flags}"
        response = requests.get(gateway.url, headers={"traceparent": parent})
        _, trace, _, flags = upstream.seen.pop()[1]["traceparent"].split("-")
        assert log_line(gateway, response)["trace_id"] == trace
        return flags

    assert [flags_after(flags) for flags in [None, "00", "01", "fd"]] == ["02", "00", "01", "01"]
    gateway.reload("sample = 0", "sample = 0\nfollow_callers = false")
    assert flags_after("01") == "00"
    gateway.reload("sample = 0", "sample = 0.5")
    with requests.Session() as session:
        for _ in range(200):
            session.get(gateway.url, headers={"traceparent": f"00-{TRACE}-{PARENT}-00"})
    recorded = [headers["traceparent"][-2:] for _, headers, _ in upstream.seen].count("01")
    assert 40 < recorded < 160
    gateway.process.terminate()
    gateway.process.wait(60)
    assert len(collector.spans()) == 2 * (2 + recorded)


def test_headers_that_must_stay_as_they_are(tmp_path, start, upstream, collector):
    source = f"[auth.app]\nscheme = 'http-signature'\nkeys.alice = '{TOKEN}'\n"
    private = upstream.route("anonymous", options="strip_headers = ['traceparent', 'tracestate']")
    routes = upstream.route("app") + private.replace("'/'", "'/private'")
    gateway, parent = start(collector.table() + source + routes), f"00-{TRACE}-{PARENT}-01"
    cli(tmp_path, "request", gateway.url, "-H", f"traceparent: {parent}")
    assert upstream.seen.pop()[1].get_all("traceparent") == [parent]
    requests.get(f"{gateway.url}/private", headers={"traceparent": parent, "tracestate": "a=1"})
    assert not {"traceparent", "tracestate"} & {name.lower() for name in upstream.seen.pop()[1]}


@pytest.mark.parametrize("name, value", [("traceparent", "nonsense"), ("tracestate", "a=1, b=2")])
def test_a_signed_header_stays_without_a_valid_trace(
    tmp_path, start, upstream, collector, name, value
):
    source = f"[auth.app]\nscheme = 'http-signature'\nkeys.alice = '{TOKEN}'\n"
    gateway = start(collector.table() + source + upstream.route("app"))
    cli(tmp_path, "request", gateway.url, "-H", f"{name}: {value}")
    sent = upstream.seen.pop()[1]
    assert name in sent["Signature-Input"] and sent.get_all(name) == [value]


def test_traces_are_off_until_the_documented_table_is_added(start, upstream, collector):
    gateway = start(ADMIN + "# here" + upstream.route("anonymous"))
    headers = {"traceparent": "nonsense", "tracestate": "A"}

    def is_off():
        response = requests.get(gateway.url, headers=headers)
        unchanged = upstream.seen.pop()[1]["traceparent"] == "nonsense"
        assert unchanged == ("trace_id" not in log_line(gateway, response))
        return unchanged

    assert is_off() and not counts(gateway)
    (table,) = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/traces.md").read_text(), re.DOTALL)
    table = table.replace("http://127.0.0.1:4318", collector.url)
    gateway.reload("# here", table)
    assert not is_off()
    eventually(lambda: counts(gateway) == {"exported": 2, "dropped": 0}, "the spans")
    gateway.reload(table, "")
    assert is_off()


def test_a_stuck_collector_costs_only_spans(start, upstream, collector):
    collector.is_open.clear()
    table = collector.table("max_queue = '4KiB'\ntimeout = '2m'")
    gateway = start(ADMIN + table + upstream.route("anonymous"))
    for _ in range(60):
        assert requests.get(gateway.url).status_code == 200
    eventually(lambda: counts(gateway)["dropped"] >= 60, "a full queue")
    collector.is_open.set()
    eventually(lambda: sum(counts(gateway).values()) == 120, "every span to be counted")
    assert counts(gateway)["exported"] == len(collector.spans()) > 0


def test_a_batch_is_sent_again_only_where_otlp_allows(start, upstream, collector):
    gateway = start(ADMIN + collector.table() + upstream.route("anonymous"))
    for script, rejects, calls, expected in [
        ([503, 429], 0, 3, {"exported": 2, "dropped": 0}),
        ([400], 0, 4, {"exported": 2, "dropped": 2}),
        ([307], 0, 5, {"exported": 2, "dropped": 4}),
        ([], 1, 6, {"exported": 3, "dropped": 5}),
    ]:
        collector.script, collector.rejects = script, rejects
        requests.get(gateway.url)
        eventually(lambda expected=expected: counts(gateway) == expected, json.dumps(expected))
        assert len(collector.calls) == calls
    assert re.findall(r"answered (\d+)", gateway.messages()) == ["503", "400"]


def test_the_last_spans_are_sent_when_the_gateway_stops(start, upstream, collector):
    gateway = start(collector.table(interval="1h") + upstream.route("anonymous"))
    response = requests.get(gateway.url)
    gateway.process.terminate()
    assert len(collector.trace_of(response)) == 2
