"""
Blocking WebSocket clients, made of wsproto and h2, for use in a thread.
"""

import socket
import ssl
from collections import deque
from http.client import parse_headers

from h2 import events
from h2.connection import H2Connection
from wsproto.connection import Connection, ConnectionType


def dial(port, alpn=None):
    """A socket to loopback, with TLS if C{alpn} names a protocol."""
    plain = socket.create_connection(("127.0.0.1", port), timeout=30)
    if alpn is None:
        return plain
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.set_alpn_protocols([alpn])
    return context.wrap_socket(plain)


class WebSocket:
    """@ivar status: That of the handshake's answer, whose C{headers} are here too."""

    def __init__(self, connection, path, headers=()):
        self.socket = connection
        self._frames = Connection(ConnectionType.CLIENT)
        self.open(path, [("sec-websocket-version", "13"), *headers])

    def send(self, *messages):
        self.write(b"".join(map(self._frames.send, messages)))

    def receive(self):
        while (event := next(self._frames.events(), None)) is None:
            self._frames.receive_data(self.read() or None)
        return event


class OverHTTP11(WebSocket):
    def open(self, path, headers):
        headers += [("host", "localhost"), ("upgrade", "websocket"), ("connection", "upgrade")]
        headers += [("sec-websocket-key", "dGhlIHNhbXBsZSBub25jZQ==")]
        lines = [f"GET {path} HTTP/1.1", *(f"{name}: {value}" for name, value in headers), "", ""]
        self.write("\r\n".join(lines).encode())
        with self.socket.makefile("rb", buffering=0) as head:
            self.status = int(head.readline().split()[1])
            self.headers = parse_headers(head)

    def write(self, data):
        self.socket.sendall(data)

    def read(self):
        return self.socket.recv(2**16)


class OverHTTP2(WebSocket):
    def open(self, path, headers):
        self._h2, self._events = H2Connection(), deque()
        self._h2.initiate_connection()
        self._next(events.RemoteSettingsChanged)
        pseudo = {"method": "CONNECT", "protocol": "websocket", "scheme": "https", "path": path}
        fields = [(f":{name}", value) for name, value in pseudo.items()]
        self._h2.send_headers(1, [*fields, (":authority", "localhost"), *headers])
        answer = self._next(events.ResponseReceived).headers
        self.headers = {name.decode(): value.decode() for name, value in answer}
        self.status = int(self.headers[":status"])

    def _next(self, kind):
        while True:
            while not self._events:
                self.socket.sendall(self._h2.data_to_send())
                data = self.socket.recv(2**16)
                assert data, "the server hung up"
                self._events.extend(self._h2.receive_data(data))
            if isinstance(event := self._events.popleft(), kind):
                return event

    def write(self, data):
        self._h2.send_data(1, data)
        self.socket.sendall(self._h2.data_to_send())

    def read(self):
        return self._next(events.DataReceived).data
