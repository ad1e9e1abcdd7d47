"""
A TLS connection on asyncio, without the 256 KiB buffer that asyncio's own gives each one.
"""

import asyncio
import itertools
import socket
import ssl
from collections.abc import Callable

_CONTEXTS = {name: ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT) for name in ("h2", "http/1.1")}
for _name, _context in _CONTEXTS.items():
    _context.check_hostname = False
    _context.verify_mode = ssl.CERT_NONE
    _context.set_alpn_protocols([_name])
_connections = itertools.count()


class Connection:
    """Every connection makes a full handshake: none resumes an earlier one."""

    def __init__(self, received: Callable[[bytes], None], lost: Callable[[], None]) -> None:
        self._received, self._lost = received, lost
        self._loop = asyncio.get_running_loop()
        self._socket = socket.socket()
        self._unsent = bytearray()
        self._secured = False

    async def connect(self, port: int, protocol: str) -> None:
        """Start the handshake. What is written meanwhile is sent after it."""
        self._socket.setblocking(False)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket.bind((f"127.0.0.{2 + next(_connections) % 250}", 0))
        await self._loop.sock_connect(self._socket, ("127.0.0.1", port))
        self._socket = _CONTEXTS[protocol].wrap_socket(self._socket, do_handshake_on_connect=False)
        self._loop.add_reader(self._socket.fileno(), self._read)
        self._read()

    def _read(self) -> None:
        try:
            if not self._secured:
                self._socket.do_handshake()
                self._secured = True
                self._flush()
            # One whole record, so that nothing stays behind in OpenSSL.
            data = self._socket.recv(16384)
        except ssl.SSLWantReadError:
            return
        except OSError:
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
                del self._unsent[: self._socket.send(self._unsent)]
        except ssl.SSLWantWriteError:
            self._loop.add_writer(self._socket.fileno(), self._flush)
        except OSError:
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
