"""
Faster reads and writes on Twisted's TLS transport, by its and pyOpenSSL's private names.

Twisted delivers TLS data a record at a time, and sends only on the reactor's next turn. Here
the records of one read are decrypted and delivered together, and a write goes straight to an
idle socket.

Bytes must keep their order, so nothing may overtake what Twisted has buffered. The work is left
to Twisted if the transport is not exactly the class that we know, lacks one of the private
names, or has writes blocked or is closing.
"""

from __future__ import annotations

from typing import Any

from OpenSSL import SSL
from OpenSSL._util import ffi, lib
from twisted.internet import tcp
from twisted.protocols.tls import BufferingTLSTransport, TLSMemoryBIOProtocol
from twisted.python.failure import Failure

from .._common.cycles import forgetFrames

# The most plaintext in one TLS record.
_RECORD = 16384
# The most bytes to encrypt or decrypt at once. OpenSSL's buffer grows to fit, and never shrinks.
_LARGEST_PIECE = 1 << 17
# Twisted's bufferSize is both the size of a read and the unsent bytes at which it pauses us. This
# is nearly twice the default, for fewer turns of the reactor, but under the 128 KiB from which
# glibc would map memory for each read.
_BUFFER_SIZE = 126_000
_SOCKETS = (tcp.Server, tcp.Client)
# Allocates without zeroing, as only the bytes that OpenSSL has written are read back.
_allocate = ffi.new_allocator(should_clear_after_alloc=False)


def enableDirectIO(transport: Any) -> None:
    """Switch a transport whose handshake is done to the faster reads and writes, if possible."""
    if type(transport) is BufferingTLSTransport and _canGoDirect(transport):
        # Endpoints build their own transports, so changing the class is our only way in.
        transport.__class__ = _DirectTLS
        if type(below := transport.transport) in _SOCKETS:
            below.bufferSize = _BUFFER_SIZE  # type: ignore[union-attr]


def writeNow(transport: Any, data: bytes, again: bool = False) -> None:
    """
    Write C{data} after all that was written before, without waiting to gather more.

    @param again: Whether the caller has just written, and will go on until it is paused. The
        bytes then wait for the reactor's next turn. Otherwise a peer that reads fast would
        never pause the caller, and other connections would starve.
    """
    # Check the exact type. A wrapper may forward writeNow, but needs to see the bytes itself.
    if type(transport) is _DirectTLS:
        transport.writeNow(data, again)
    else:
        transport.write(data)


def _canGoDirect(transport: Any) -> bool:
    """Whether the handshake is done, and the private names that this module uses exist."""
    try:
        tls, below = transport._tlsConnection, transport.transport
        _ = tls._ssl, tls._into_ssl, tls._from_ssl, tls._raise_ssl_error
        _ = transport._aggregator._buffer, transport._appSendBuffer
        _ = transport._lostTLSConnection, transport._aborted, transport._tlsShutdownFinished
        _ = transport._flushReceiveBIO, lib.BIO_get_mem_data, lib.SSL_read, lib.SSL_write
        _ = lib.BIO_read, lib.BIO_write
        if type(below) in _SOCKETS:
            _ = below.dataBuffer, below._tempDataLen, below._aborting, below._writeDisconnecting
            _ = below.bufferSize, below.socket
        return bool(transport._handshakeDone)
    except AttributeError:
        return False


class _DirectTLS(BufferingTLSTransport):
    """
    The class that C{enableDirectIO} gives a transport. It adds no state of its own.

    OpenSSL reads ciphertext from the memory buffer C{_into_ssl}, and writes it to C{_from_ssl}.
    C{BIO_get_mem_data} tells how many bytes wait in either.
    """

    transport: Any
    _aggregator: Any
    _tlsConnection: Any

    def dataReceived(self, data: bytes) -> None:
        tls = self._tlsConnection
        isUnusual = self._appSendBuffer or self._lostTLSConnection or self._aborted
        if isUnusual or type(data) is not bytes:
            waiting = 0
        else:
            waiting = lib.BIO_write(tls._into_ssl, data, len(data))
        # BIO_write takes everything, unless memory has run out.
        if waiting <= 0:
            super().dataReceived(data)  # type: ignore[no-untyped-call]
            return
        while waiting:
            plain, waiting, failure = _decrypt(tls, min(waiting, _LARGEST_PIECE))
            if plain:
                self.wrappedProtocol.dataReceived(plain)
            # ZeroReturnError is the peer's clean close, which _flushReceiveBIO meets again and
            # handles in Twisted's usual way.
            if failure is not None and not failure.check(SSL.ZeroReturnError):
                self._tlsShutdownFinished(failure)
            if failure is not None or self._lostTLSConnection or self._aborted:
                self._flushReceiveBIO()  # type: ignore[no-untyped-call]
                return
        # Reading can call for an answer from TLS itself.
        self._send(tls, atOnce=False)

    def _tlsShutdownFinished(self, reason: Failure | None) -> None:
        # Twisted keeps the failure in a frame of its own traceback, which makes a cycle.
        forgetFrames(reason)
        super()._tlsShutdownFinished(reason)  # type: ignore[no-untyped-call]

    def writeNow(self, data: bytes, again: bool) -> None:
        if self._lostTLSConnection:
            return
        # Small writes that Twisted is still gathering must go first.
        if self._aggregator._buffer:
            self._aggregator.flush()
        if not (self._appSendBuffer or self.disconnecting) and len(data) <= _LARGEST_PIECE:
            tls = self._tlsConnection
            data = data[_encrypt(tls, data) :]
            self._send(tls, atOnce=not again)
        # Twisted takes whatever is left. Calling the base class skips its gathering.
        if data:
            TLSMemoryBIOProtocol.write(self, data)

    def _send(self, tls: Any, atOnce: bool) -> None:
        """Pass OpenSSL's output to TCP: straight to the socket if C{atOnce} and nothing waits."""
        if size := lib.BIO_get_mem_data(tls._from_ssl, ffi.NULL):
            buffer, below = _allocate("char[]", size), self.transport
            records = ffi.unpack(buffer, lib.BIO_read(tls._from_ssl, buffer, size))
            try:
                sent = below.socket.send(records) if atOnce and _isIdleSocket(below) else 0
            except OSError:
                # The socket is full or broken, so queue everything. If it is broken, the reactor's
                # own attempt fails too, and ends the connection.
                sent = 0
            if sent != size:
                below.write(records[sent:])


def _decrypt(tls: Any, size: int) -> tuple[bytes, int, Failure | None]:
    """
    Decrypt about C{size} of the bytes that wait.

    @return: The plaintext, how many bytes still wait, and the failure that ended TLS, if any.
    """
    # Leave room for a whole record at each read, so that OpenSSL never keeps part of one back.
    buffer = _allocate("char[]", size + _RECORD)
    done, waiting = 0, size
    failure = None
    while done < size and waiting:
        count = lib.SSL_read(tls._ssl, buffer + done, _RECORD)
        waiting = lib.BIO_get_mem_data(tls._into_ssl, ffi.NULL)
        if count <= 0:
            try:
                tls._raise_ssl_error(tls._ssl, count)
            except SSL.WantReadError:
                pass
            except SSL.Error as error:
                # With no traceback, which would hold this frame and so the failure itself.
                failure = Failure(error.with_traceback(None))
            break
        done += count
    return ffi.unpack(buffer, done), waiting, failure


def _encrypt(tls: Any, data: bytes) -> int:
    """
    Encrypt as much of C{data} as OpenSSL accepts, and return how many bytes that was.

    An error is cleared here, because Twisted meets it again when it writes the rest.
    """
    done, size, buffer = 0, len(data), ffi.from_buffer(data)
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
