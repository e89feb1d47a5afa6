"""Under a very low `max_connections`, the connection that waits is the last one to come."""

import contextlib
import select
import socket


def test_connections_get_their_places_in_order(start, upstream):
    config = "[server]\nthreads = 4\nmax_connections = 3\n" + upstream.route("anonymous")
    for _ in range(12):
        gateway = start(config)
        with contextlib.ExitStack() as stack:
            address = ("127.0.0.1", gateway.port)
            clients = [stack.enter_context(socket.create_connection(address)) for _ in range(4)]
            for client in clients:
                client.sendall(b"GET / HTTP/1.1\r\nHost: a\r\n\r\n")
            waiting = set(clients)
            while len(waiting) > 1:
                answered = select.select(waiting, [], [], 30)[0]
                assert answered
                waiting -= set(answered)
            assert waiting == {clients[-1]}
        gateway.kill()
