"""Redis with restricted users, TLS, Sentinel and Cluster, and through failovers."""

import contextlib
import hashlib
import itertools
import os
import re
import select
import signal
import socket
import socketserver
import threading
import time
from pathlib import Path

import pytest
import requests
from harness import BINARY, eventually, free_port, run
from redis_setups import (
    PASSWORD,
    SENTINEL_RULES,
    SERVER_RULES,
    Cluster,
    Sentinels,
    Standalone,
    user,
)
from replicas import Address
from stores import Redis
from test_fleet import SOURCES, TOKEN, await_ready, delivery, readiness, signed, status


@pytest.fixture
def gateway(start, upstream, tmp_path):
    limited = upstream.route("ci", options="rate_limit = '2 per hour'").replace("'/'", "'/limited'")
    config = f"{SOURCES}{upstream.route('ci', 'hawk', 'hook')}{limited}[store]\n"
    return lambda store, name="a": start(config + store, tmp_path / name)


@pytest.fixture
def stack():
    with contextlib.ExitStack() as stack:
        yield stack.enter_context


@pytest.fixture
def sentinel(stack, tmp_path):
    """A Sentinel without TLS or a password, unless `lines` give it one."""

    def sentinel(*lines):
        path = Path(tmp_path, f"{free_port()}.conf")
        path.write_text("\n".join(lines) + "\n")
        return stack(Redis("--sentinel", config=path))

    return sentinel


def monitor(name, server):
    return f"sentinel monitor {name} 127.0.0.1 {server.port} 1"


def nonces(gateway):
    return readiness(gateway).json()["nonces"]


def await_service(*gateways):
    """Enough requests in a row to reach every node of a cluster."""
    for one in gateways:
        eventually(lambda g=one: all(status(g, signed()) == 200 for _ in range(20)), "service")


def check_shared(first, second):
    await_ready([first, second])
    await_service(first)
    for headers in [signed() for _ in range(10)]:
        assert [status(first, headers), status(second, headers)] == [200, 401]
    assert [status(one, TOKEN, "/limited") for one in (first, second, first)] == [200, 200, 429]


def check_failover(gateways, replica, upstream, passed):
    eventually(replica.is_primary, "the failover")
    promoted = time.monotonic()
    eventually(lambda: "cmdstat_evalsha" in replica.ask("info", "commandstats"), "the gateways")
    await_service(*gateways)
    assert time.monotonic() - promoted < 10
    assert {status(one, headers) for one in gateways for headers in passed} == {401}
    await_ready(gateways)
    assert {status(one, delivery(), "/hook") for one in gateways} == {200}
    assert [path for path, *_ in upstream.seen].count("/hook") == 1


def admit_some(gateway):
    passed = [signed(ahead=turn % 2 * 50) for turn in range(12)]
    assert {status(gateway, headers) for headers in passed} == {200}
    assert status(gateway, delivery(), "/hook") == 200
    return passed


def check_nothing_was_denied(servers):
    for server in servers:
        assert (server.ask("acl", "log"), server.ask("ping")) == ("", "PONG")


def test_a_server_with_tls_and_the_documented_user(stack, gateway, tmp_path):
    redis = stack(Standalone(tmp_path))
    check_shared(gateway(redis.store()), gateway(redis.store(), "b"))
    check_nothing_was_denied(redis.servers)
    for name, store in [
        ("untrusted", redis.store().replace("redis_ca", "# redis_ca")),
        ("wrong", redis.store().replace(PASSWORD, "MARKER")),
        ("none", redis.store().replace("redis_password", "# redis_password")),
    ]:
        mistaken = gateway(store, name)
        assert "Redis is misconfigured" in nonces(mistaken) and "MARKER" not in mistaken.messages()


@pytest.mark.parametrize("fault", ["hang", "switch"])
def test_sentinel_fails_over(fault, stack, gateway, upstream, tmp_path):
    redis = stack(Sentinels(tmp_path))
    gateways = [gateway(redis.store(), name) for name in "ab"]
    check_shared(*gateways)
    passed, old = admit_some(gateways[0]), redis.primary()
    new = redis.replica_of(old)
    if fault == "hang":
        stack(old.frozen())
    else:
        redis.listed[0].signal(signal.SIGSTOP)
        redis.switch_over()
    check_failover(gateways, new, upstream, passed)
    check_nothing_was_denied([new])
    for one in redis.listed:
        one.kill()
    eventually(lambda: gateways[0].messages().count("cannot ask the Sentinel") >= 3, "the news")
    await_service(*gateways)


def test_a_cluster_fails_over_from_the_only_listed_node(stack, gateway, upstream, tmp_path):
    redis = stack(Cluster(tmp_path))
    old = redis.primary()
    gateways = [gateway(redis.store([old])), gateway(redis.store(), "b")]
    check_shared(*gateways)
    passed, new = admit_some(gateways[0]), redis.replica_of(old)
    with old.frozen():
        check_failover(gateways, new, upstream, passed)
    redis.await_replicas()
    await_service(*gateways)
    check_nothing_was_denied(redis.servers)


def test_a_cluster_moves_its_slots(stack, gateway):
    ports = [free_port(), free_port()]
    old, new = (stack(Redis("--cluster-enabled", "yes", "--cluster-port", port)) for port in ports)
    old.ask("cluster", "addslotsrange", 0, 16383)
    new.ask("cluster", "meet", "127.0.0.1", old.port, ports[0])
    eventually(lambda: all("state:ok" in n.ask("cluster", "info") for n in (old, new)), "a cluster")
    running = gateway(f"redis = '{old.url}'")
    await_service(running)
    passed, ids = admit_some(running), [node.ask("cluster", "myid") for node in (old, new)]
    for lane in range(8):
        slot = old.ask("cluster", "keyslot", lane)
        new.ask("cluster", "setslot", slot, "importing", ids[0])
        old.ask("cluster", "setslot", slot, "migrating", ids[1])
        while keys := old.ask("cluster", "getkeysinslot", slot, 100).split():
            old.ask("migrate", "127.0.0.1", new.port, "", 0, 5000, "replace", "keys", *keys)
        for node in (new, old):
            assert node.ask("cluster", "setslot", slot, "node", ids[1]) == "OK"
    eventually(lambda: "cmdstat_evalsha" in new.ask("info", "commandstats"), "the gateway")
    await_ready([running])
    await_service(running)
    assert {status(running, headers) for headers in passed} == {401}


def test_each_missing_permission_is_named(stack, gateway):
    redis = stack(Redis("--user", *user(["~*", "+@all", "-@dangerous"])))
    store = f"redis = 'redis://countersign:{PASSWORD}@127.0.0.1:{redis.port}'"
    first, second = gateway(store), gateway(store, "b")
    for text in (first.messages(), nonces(first)):
        assert "lacks a permission; add +info" in text and "unavailable" not in text
    assert (readiness(first).status_code, status(first, signed())) == (503, 503)
    assert [status(one, TOKEN, "/limited") for one in (first, second, first)] == [200, 200, 429]
    for rule in SERVER_RULES:
        others = [other for other in SERVER_RULES if other != rule]
        redis.ask("acl", "setuser", "countersign", "resetkeys", "-@all", *others)
        redis.ask("client", "kill", "user", "countersign")
        named = f"add {rule} to" if rule.startswith("+") else "add the keys"
        eventually(lambda named=named: named in nonces(first), named)
        assert status(first, signed()) == 503
    redis.ask("acl", "setuser", "countersign", *SERVER_RULES)
    await_service(first)


def test_a_sentinel_is_recognised_and_its_mistakes_are_named(stack, sentinel, gateway):
    redis, other = stack(Redis("--requirepass", PASSWORD)), stack(Redis())
    plain = sentinel(monitor("main", redis))
    store = f"redis = '{plain.url}/3'\nredis_password = '{PASSWORD}'\n"
    check_shared(gateway(store), gateway(store + "redis_sentinel_master = 'main'", "b"))
    assert "db3:" in redis.ask("-a", PASSWORD, "info", "keyspace")
    assert "No such master" in nonces(gateway(store + "redis_sentinel_master = 'typo'", "c"))
    plain.ask("sentinel", "monitor", "other", "127.0.0.1", other.port, 1)
    assert "name one in `redis_sentinel_master`" in nonces(gateway(store, "d"))

    guarded = sentinel(monitor("main", other), "user watcher on >its-own-password")
    store = f"redis = '{guarded.url}'\nredis_sentinel_username = 'watcher'\n"
    running = gateway(store + "redis_sentinel_password = 'its-own-password'", "e")
    for rule in SENTINEL_RULES:
        others = [other for other in SENTINEL_RULES if other != rule]
        guarded.ask("acl", "setuser", "watcher", "-@all", *others)
        eventually(lambda rule=rule: f"add {rule} to" in nonces(running), rule)
    guarded.ask("acl", "setuser", "watcher", *SENTINEL_RULES)
    await_service(running)


def test_sentinels_of_different_servers_are_refused(stack, sentinel, upstream, tmp_path):
    urls = [sentinel(monitor("main", stack(Redis()))).url for _ in range(2)]
    (tmp_path / "countersign.toml").write_text(
        f"[[listen]]\naddress = '127.0.0.1:0'\n{SOURCES}{upstream.route('hawk')}"
        f"[store]\nredis = {urls}"
    )
    result = run("timeout", 20, BINARY, "serve", cwd=tmp_path, text=True, check=False)
    assert result.returncode == 1 and "monitor different servers" in result.stderr


class Proxy(socketserver.ThreadingTCPServer):
    """Passes requests through `rewrite`, and loses the answers to the next `cuts` claims."""

    daemon_threads = True

    def __init__(self, rewrite=lambda request: request):
        super().__init__(("127.0.0.1", 0), Relay)
        self.rewrite, self.cuts, self.port = rewrite, 0, self.server_address[1]
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class Relay(socketserver.BaseRequestHandler):
    def handle(self):
        proxy, target = self.server, ("127.0.0.1", self.server.target.port)
        with contextlib.suppress(OSError), socket.create_connection(target) as server:
            while True:
                source = select.select([self.request, server], [], [])[0][0]
                if not (data := source.recv(1 << 16)):
                    return
                if source is server:
                    self.request.sendall(data)
                    continue
                server.sendall(proxy.rewrite(data))
                if proxy.cuts and (b"\nclaim\r" in data or b"\nlease\r" in data):
                    proxy.cuts -= 1
                    return server.recv(1)


@pytest.mark.parametrize("is_cluster", [False, True])
def test_a_claim_passes_although_its_connection_drops(is_cluster, stack, gateway, upstream):
    proxy = stack(Proxy())
    options = ["--cluster-enabled", "yes", "--cluster-port", free_port()]
    options += ["--cluster-announce-ip", "127.0.0.1", "--cluster-announce-port", proxy.port]
    proxy.target = stack(Redis(*options * is_cluster))
    proxy.target.ask("cluster", "addslotsrange", 0, 16383)
    running = gateway(f"redis = 'redis://127.0.0.1:{proxy.port}'\nredis_timeout = 5")
    await_service(running)
    for headers, repeat in [(signed(), 401), (delivery(), 200)]:
        proxy.cuts, count = 1, len(upstream.seen)
        assert [status(running, headers), status(running, headers)] == [200, repeat]
        assert (proxy.cuts, len(upstream.seen)) == (0, count + 1)


def test_a_redis_that_forbids_info_in_scripts(stack, gateway):
    """The server knows the command by another name, which only the proxy uses."""
    proxy = stack(Proxy(lambda request: request.replace(b"\nINFO\r", b"\nOFNI\r")))
    redis = proxy.target = stack(Redis("--rename-command", "INFO", "OFNI"))
    running = gateway(f"redis = 'redis://127.0.0.1:{proxy.port}'")
    await_service(running)
    redis.ask("save")
    passed = admit_some(running)
    redis.kill()
    redis.start()
    await_service(running)
    assert {status(running, headers) for headers in passed} == {401}
    redis.ask("config", "set", "maxmemory", "1gb", "maxmemory-policy", "volatile-lru")
    eventually(lambda: "misconfigured" in nonces(running), "the refusal to use it")


def test_a_former_primary_that_comes_back_has_lost_the_nonces_since(stack, gateway):
    """Sentinel can promote a server again before it has demoted it, with the same run id."""
    first, second = stack(Redis()), stack(Redis())
    address = stack(Address(first))
    fleet = [gateway(f"redis = 'redis://127.0.0.1:{address.port}'", name) for name in "ab"]
    await_service(*fleet)

    def move(old, new):
        address.move_to(new)
        old.ask("client", "kill", "type", "normal")
        await_service(*fleet)

    move(first, second)
    passed = admit_some(fleet[0])
    move(second, first)
    assert {status(one, headers) for one in fleet for headers in passed} == {401}


@pytest.mark.parametrize("has_newcomer", [False, True])
def test_a_primary_that_has_copied_a_replica_which_lagged_has_lost_nonces(
    has_newcomer, stack, gateway
):
    """The gateways use no other server meanwhile, and this one keeps its run id."""
    primary, replica = (stack(Redis("--repl-diskless-sync-delay", 0)) for _ in range(2))
    fleet = [gateway(f"redis = '{primary.url}'", name) for name in "ab"]
    await_service(*fleet)

    def copy(source, target):
        target.ask("replicaof", "127.0.0.1", source.port)
        eventually(lambda: "master_link_status:up" in target.ask("info"), "the copy")
        target.ask("replicaof", "no", "one")

    def last_beat():
        return int(primary.ask("hget", "countersign:{0}:state", "probe"))

    copy(primary, replica)
    passed, admitted_at = admit_some(fleet[0]), last_beat()
    eventually(lambda: last_beat() > admitted_at + 1, "both gateways' heartbeats")
    if has_newcomer:
        for one in fleet:
            one.process.send_signal(signal.SIGSTOP)
    copy(replica, primary)
    if has_newcomer:
        await_service(gateway(f"redis = '{primary.url}'", "c"))
        epoch = primary.ask("hget", "countersign:{0}:state", "epoch")
        for one in fleet:
            one.process.send_signal(signal.SIGCONT)
        eventually(lambda: epoch not in primary.ask("hgetall", "countersign:{0}:state"), "the news")
    await_service(*fleet)
    assert {status(one, headers) for one in fleet for headers in passed} == {401}


def test_a_shorter_pow_ttl_does_not_renew_a_proof_that_redis_has_lost(stack, gateway):
    redis = stack(Redis())
    paste = "[[route]]\npath = '/paste'\nauth = ['ci']\nservice = 'paste'\n"
    paste += "[paste]\npow_difficulty = 1\npow_ttl = '1h'"
    running = gateway(f"redis = '{redis.url}'\n{paste}")
    await_service(running)

    def prove():
        challenge = requests.get(f"{running.url}/paste/challenge", headers=TOKEN).json()
        for number in itertools.count():
            if hashlib.sha256(f"{challenge['nonce']}:{number}".encode()).digest()[0] < 128:
                return TOKEN | {"X-PoW-Token": challenge["token"], "X-PoW-Solution": str(number)}

    proof = prove()
    assert status(running, proof, "/paste", b"first") == 201
    running.reload("'1h'", "'5m'")
    redis.ask("flushall")
    await_service(running)
    assert status(running, proof, "/paste", b"second") == 400
    assert status(running, prove(), "/paste", b"third") == 201


def test_requests_do_not_pass_again_when_redis_is_given_up(stack, gateway):
    store = f"redis = '{stack(Redis()).url}'"
    running = gateway(store)
    await_service(running)
    passed, path = admit_some(running), running.folder / "countersign.toml"
    path.write_text(path.read_text().replace(store, ""))
    for _ in range(2):
        running.process.terminate()
        running.process.wait()
        running.start()
        assert {status(running, headers) for headers in passed} == {401}
        assert status(running, signed()) == 200


def test_an_upgrade_cannot_give_redis_up(stack, gateway):
    store = f"redis = '{stack(Redis()).url}'"
    running = gateway(store)
    path = running.folder / "countersign.toml"
    path.write_text(path.read_text().replace(store, ""))
    running.process.send_signal(signal.SIGUSR2)
    eventually(lambda: "upgraded" in running.messages(), "the outcome")
    for successor in re.findall(r"process (\d+) has taken over", running.messages()):
        os.kill(int(successor), signal.SIGKILL)
    assert "removing `redis` from [store] takes a restart" in running.messages()
    await_service(running)
