"""
WebSockets over HTTP/2 (RFC 8441), for resources that expect HTTP/1.1.

WebTransport needs extended CONNECT to be on. Browsers that see it open their
WebSockets that way too, so each becomes an upgrade on a connection in memory.
"""

from __future__ import annotations

import os
from base64 import b64encode
from collections.abc import Callable
from typing import Any

from twisted.internet.interfaces import IConsumer, IPushProducer, ISSLTransport
from twisted.python.failure import Failure
from zope.interface import classImplements

from .._carrier.fields import joined
from .._carrier.headers import toFields, toHeaders
from .._carrier.interface import Fields
from .._http2.server import ServerConnection
from .._session.transport import SharedSocket
from .._tls.transport import tlsOf
from .body import BodyStream

_NOT_PASSED_ON = (
    b"host",
    b"content-length",
    b"expect",
    b"sec-websocket-key",
    b"sec-websocket-accept",
)


def _passedOn(fields: Fields) -> Fields:
    return [each for each in toFields(toHeaders(fields)) if each[0] not in _NOT_PASSED_ON]


class WebSocketBridge(BodyStream, SharedSocket):
    negotiatedProtocol = b"http/1.1"
    isTunnel = True

    def __init__(
        self,
        connection: ServerConnection,
        streamID: int,
        protocol: Any,
        refused: Callable[[int], None],
    ) -> None:
        super().__init__(connection, streamID)
        self._head = b""
        self._protocol = protocol
        self._refused = refused

    def begin(self, path: bytes, fields: Fields) -> None:
        self._protocol.makeConnection(self)
        upgrade = [
            (b"host", joined(fields, b":authority") or b""),
            (b"connection", b"Upgrade"),
            (b"upgrade", b"websocket"),
            (b"sec-websocket-key", b64encode(os.urandom(16))),
            *_passedOn(fields),
        ]
        lines = b"".join(b"%s: %s\r\n" % each for each in upgrade)
        # Until it is accepted, the client's bytes would be read as requests.
        self.pauseProducing()
        self.bodyReceived(b"GET %s HTTP/1.1\r\n%s\r\n" % (path, lines))

    def resumeProducing(self) -> None:
        if self.answered:
            super().resumeProducing()

    def write(self, data: bytes) -> None:
        if self.answered:
            if not self.disconnecting:
                super().write(data)
            return
        self._head += data
        head, complete, rest = self._head.partition(b"\r\n\r\n")
        if not complete:
            return
        first, *lines = head.split(b"\r\n")
        status = first[9:12]
        fields = _passedOn([line.partition(b":")[::2] for line in lines])
        if status == b"101":
            self.respond(200, fields)
            super().write(rest)
        else:
            # Here a 2xx would mean acceptance, which it did not there.
            refusal = int(status) if status.isdigit() and status >= b"300" else 400
            self._refused(refusal)
            self.respond(refusal, fields)
            self.disconnecting = True
        # Not from within the resource's own call.
        then = self.loseConnection if self.disconnecting else self.resumeProducing
        self.connection.clock.callLater(0, then)

    def bodyReceived(self, data: bytes) -> None:
        self.guarded("a WebSocket's protocol", self._protocol.dataReceived, data)

    def bodyEnded(self) -> None:
        self.loseConnection()

    def streamGone(self, reason: Failure) -> None:
        self.connection.clock.callLater(0, self._protocol.connectionLost, reason)

    def getPeer(self) -> Any:
        return self.connection.transport.getPeer()

    def getHost(self) -> Any:
        return self.connection.transport.getHost()

    def getPeerCertificate(self) -> Any:
        return self.connection.transport.getPeerCertificate()

    def getHandle(self) -> object:
        return tlsOf(self.connection.transport)

    def loseWriteConnection(self) -> None:
        self.loseConnection()


classImplements(WebSocketBridge, ISSLTransport, IConsumer, IPushProducer)
