"""
A TLS connection on asyncio, by pyOpenSSL.

A handshake by Python's own ssl module can cost the client more than it costs the server,
and asyncio's TLS adds a buffer of 256 KiB to each connection.
"""

import asyncio
import itertools
import socket
from collections.abc import Callable

from OpenSSL import SSL

RECORD = 16384
_CONTEXT = SSL.Context(SSL.TLS_CLIENT_METHOD)
_connections = itertools.count()


class Connection:
    """Every connection makes a full handshake: none resumes an earlier one."""

    def __init__(self, received: Callable[[bytes], None], lost: Callable[[], None]) -> None:
        self._received, self._lost = received, lost
        self._loop = asyncio.get_running_loop()
        self._socket = socket.socket()
        self._tls = SSL.Connection(_CONTEXT, self._socket)
        self._unsent = bytearray()
        self._secured = False

    async def connect(self, port: int, protocol: str) -> None:
        """Start the handshake. What is written meanwhile is sent after it."""
        self._socket.setblocking(False)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket.bind((f"127.0.0.{2 + next(_connections) % 250}", 0))
        await self._loop.sock_connect(self._socket, ("127.0.0.1", port))
        self._tls.set_alpn_protos([protocol.encode()])
        self._tls.set_connect_state()
        self._loop.add_reader(self._socket.fileno(), self._read)
        self._read()

    def _read(self) -> None:
        try:
            if not self._secured:
                self._tls.do_handshake()
                self._secured = True
                self._flush()
                return
            # One whole record, so that nothing stays behind in OpenSSL.
            data = self._tls.recv(RECORD)
        except SSL.WantReadError:
            return
        except SSL.Error:
            data = b""
        if data:
            self._received(data)
        else:
            self.close()

    def write(self, data: bytes) -> None:
        idle = self._secured and not self._unsent
        self._unsent += data
        if idle:
            self._flush()

    def _flush(self) -> None:
        try:
            while self._unsent:
                del self._unsent[: self._tls.send(bytes(self._unsent[:RECORD]))]
        except SSL.WantWriteError:
            self._loop.add_writer(self._socket.fileno(), self._flush)
        except SSL.Error:
            self.close()
        else:
            self._loop.remove_writer(self._socket.fileno())

    def close(self) -> None:
        if self._socket.fileno() >= 0:
            self._secured = False
            self._loop.remove_reader(self._socket.fileno())
            self._loop.remove_writer(self._socket.fileno())
            self._socket.close()
            self._lost()
