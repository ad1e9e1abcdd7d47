"""
Short cuts through Twisted's TLS and TCP transports, by private names of theirs and pyOpenSSL's.

Twisted handles TLS a record at a time, and sends on the reactor's next turn. The work
is left to Twisted if the transport is not exactly the one that we know, lacks one of
those names, or is in any state but the plainest.
"""

from __future__ import annotations

from typing import Any

from OpenSSL import SSL
from OpenSSL._util import ffi, lib
from twisted.internet import tcp
from twisted.protocols.tls import BufferingTLSTransport, TLSMemoryBIOProtocol
from twisted.python.failure import Failure

_RECORD = 16384
# The most that is handled in one piece. OpenSSL's buffer grows to fit, and never shrinks.
_MOST = 1 << 17
# The size of a read, and the unsent bytes at which Twisted pauses us. Nearly twice its own
# figure, for fewer turns of the reactor; from 128 KiB, glibc would map memory for each read.
_BUFFER_SIZE = 126_000
_SOCKETS = (tcp.Server, tcp.Client)
_allocate = ffi.new_allocator(should_clear_after_alloc=False)


def enableDirectIO(transport: Any) -> None:
    """From now on, records that arrive together are delivered together, and C{writeNow} works."""
    if type(transport) is BufferingTLSTransport and _hasOurNames(transport):
        # Endpoints build their own transports, so there is no sooner chance to choose.
        transport.__class__ = _DirectTLS
        if type(below := transport.transport) in _SOCKETS:
            below.bufferSize = _BUFFER_SIZE  # type: ignore[union-attr]


def writeNow(transport: Any, data: bytes, again: bool = False) -> None:
    """
    Write after all that was written before, without waiting to gather more.

    @param again: Whether the caller has just written, and goes on until it is paused. Then
        the bytes wait for the reactor, so that a fast reader cannot keep it from others.
    """
    # Not a wrapper that passes on attributes: it may want to see the bytes.
    if type(transport) is _DirectTLS:
        transport.writeNow(data, again)
    else:
        transport.write(data)


def _hasOurNames(transport: Any) -> bool:
    try:
        tls, below = transport._tlsConnection, transport.transport
        _ = tls._ssl, tls._into_ssl, tls._from_ssl, tls._raise_ssl_error
        _ = transport._aggregator._buffer, transport._appSendBuffer
        _ = transport._lostTLSConnection, transport._aborted, transport._tlsShutdownFinished
        _ = transport._flushReceiveBIO, lib.BIO_get_mem_data, lib.SSL_read, lib.SSL_write
        if type(below) in _SOCKETS:
            _ = below.dataBuffer, below._tempDataLen, below._aborting, below._writeDisconnecting
            _ = below.bufferSize
        return bool(transport._handshakeDone)
    except AttributeError:
        return False


class _DirectTLS(BufferingTLSTransport):
    transport: Any
    _aggregator: Any
    _tlsConnection: Any

    def dataReceived(self, data: bytes) -> None:
        if self._appSendBuffer or self._lostTLSConnection or self._aborted:
            super().dataReceived(data)  # type: ignore[no-untyped-call]
            return
        tls = self._tlsConnection
        tls.bio_write(data)
        while size := lib.BIO_get_mem_data(tls._into_ssl, ffi.NULL):
            plain, failure = _decrypt(tls, min(size, _MOST))
            if plain:
                self.wrappedProtocol.dataReceived(plain)
            if failure is not None and not failure.check(SSL.ZeroReturnError):
                self._tlsShutdownFinished(failure)  # type: ignore[no-untyped-call]
            if failure is not None or self._lostTLSConnection or self._aborted:
                self._flushReceiveBIO()  # type: ignore[no-untyped-call]
                return
        # Reading can call for an answer from TLS itself.
        self._send(tls, atOnce=False)

    def writeNow(self, data: bytes, again: bool) -> None:
        if self._lostTLSConnection:
            return
        if self._aggregator._buffer:
            self._aggregator.flush()
        if not (self._appSendBuffer or self.disconnecting) and len(data) <= _MOST:
            tls = self._tlsConnection
            data = data[_encrypt(tls, data) :]
            self._send(tls, atOnce=not again)
        if data:
            TLSMemoryBIOProtocol.write(self, data)

    def _send(self, tls: Any, atOnce: bool) -> None:
        if size := lib.BIO_get_mem_data(tls._from_ssl, ffi.NULL):
            records, below = tls.bio_read(size), self.transport
            sent = below.writeSomeData(records) if atOnce and _isIdleSocket(below) else 0
            # After an error, the reactor's own attempt fails too, and ends the connection.
            if sent != size:
                below.write(records[sent:] if isinstance(sent, int) else records)


def _decrypt(tls: Any, size: int) -> tuple[bytes, Failure | None]:
    """About C{size} bytes of what has arrived, and whatever ended TLS after them."""
    # There is room for a whole record each time, so OpenSSL keeps none of one back.
    buffer, done, failure = _allocate("char[]", size + _RECORD), 0, None
    while done < size and lib.BIO_get_mem_data(tls._into_ssl, ffi.NULL):
        if (count := lib.SSL_read(tls._ssl, buffer + done, _RECORD)) <= 0:
            try:
                tls._raise_ssl_error(tls._ssl, count)
            except SSL.WantReadError:
                pass
            except SSL.Error:
                failure = Failure()
            break
        done += count
    return ffi.buffer(buffer, done)[:], failure


def _encrypt(tls: Any, data: bytes) -> int:
    """How many bytes it took. Twisted meets whatever stopped it, when it tries the rest."""
    done, size = 0, len(data)
    with ffi.from_buffer(data) as buffer:
        while done < size:
            if (count := lib.SSL_write(tls._ssl, buffer + done, size - done)) <= 0:
                lib.ERR_clear_error()
                break
            done += count
    return done


def _isIdleSocket(below: Any) -> bool:
    """Whether it is an open TCP connection, for which Twisted holds nothing unsent."""
    return (
        type(below) in _SOCKETS
        and bool(below.connected)
        and not (below.dataBuffer or below._tempDataLen or below.TLS)
        and not (below.disconnecting or below._aborting or below._writeDisconnecting)
    )
