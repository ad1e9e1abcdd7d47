"""
Short cuts through Twisted's TLS and TCP transports, whose private names we use only here.

Twisted handles TLS a record at a time, and sends on the reactor's next turn. Each
short cut leaves the work to Twisted if the transport is not exactly the one that it
knows, lacks one of those names, or is in any state but the plainest.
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
_SOCKETS = (tcp.Server, tcp.Client)


def withWaitingRecords(transport: Any, data: bytes) -> bytes:
    """
    C{data}, which the transport has just delivered, and the records that arrived
    with it. Together they cost the layers above no more than one.
    """
    if not _isPlainTLS(transport):
        return data
    try:
        tls, finish = transport.getHandle(), transport._tlsShutdownFinished
        incoming = tls._into_ssl
        if not lib.BIO_get_mem_data(incoming, ffi.NULL):
            return data
    except AttributeError:
        return data
    records, size = [data], len(data)
    try:
        while size < _MOST and lib.BIO_get_mem_data(incoming, ffi.NULL):
            records.append(tls.recv(_RECORD))
            size += len(records[-1])
    except (SSL.WantReadError, SSL.ZeroReturnError):
        pass  # Twisted's next read meets the same.
    except SSL.Error:
        # OpenSSL gives its reason only once.
        finish(Failure())
    return b"".join(records)


def writeNow(transport: Any, data: bytes, again: bool = False) -> None:
    """
    Write after all that was written before, without waiting to gather more.

    @param again: Whether the caller has just written, and goes on until it is paused. Then
        the bytes wait for the reactor, so that a fast reader cannot keep it from others.
    """
    if not _isPlainTLS(transport):
        transport.write(data)
        return
    try:
        if transport._aggregator._buffer:
            transport._aggregator.flush()
        unusual = transport._appSendBuffer or transport._lostTLSConnection
        tls, below = transport.getHandle(), transport.transport
        outgoing = tls._from_ssl
        atOnce = not again and _isIdleSocket(below)
    except AttributeError:
        transport.write(data)
        return
    done = 0
    if not (unusual or transport.disconnecting) and len(data) <= _MOST:
        done = _encrypt(tls, data)
        if size := lib.BIO_get_mem_data(outgoing, ffi.NULL):
            records = tls.bio_read(size)
            sent = below.writeSomeData(records) if atOnce else 0
            # After an error, the reactor's own attempt fails too, and ends the connection.
            if sent != size:
                below.write(records[sent:] if isinstance(sent, int) else records)
    if done < len(data):
        TLSMemoryBIOProtocol.write(transport, data[done:])


def _encrypt(tls: SSL.Connection, data: bytes) -> int:
    """How many bytes it took. Twisted meets whatever stopped it, when it tries the rest."""
    done = 0
    try:
        while done < len(data):
            done += tls.send(memoryview(data)[done:] if done else data)
    except SSL.Error:
        pass
    return done


def _isPlainTLS(transport: object) -> bool:
    """A subclass, or a wrapper that passes on attributes, may want to see the bytes."""
    return type(transport) is BufferingTLSTransport


def _isIdleSocket(below: Any) -> bool:
    """Whether it is an open TCP connection, for which Twisted holds nothing unsent."""
    return (
        type(below) in _SOCKETS
        and bool(below.connected)
        and not (below.dataBuffer or below._tempDataLen or below.TLS)
        and not (below.disconnecting or below._aborting or below._writeDisconnecting)
    )
