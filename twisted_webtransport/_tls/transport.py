"""
Inspecting and tuning a TLS transport, and the TCP socket under it.

C{whatTLSLacks} needs pyOpenSSL's private names.
"""

from __future__ import annotations

import socket
import struct
import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from OpenSSL import SSL
from OpenSSL._util import lib
from twisted.internet.ssl import Certificate
from twisted.protocols.tls import TLSMemoryBIOProtocol
from twisted.python.failure import Failure

from .._carrier.headers import RequestHead
from .._carrier.interface import Fields

EXPORTER_LABEL = b"EXPORTER-WebTransport"
# Linux's struct tcp_info, of which we read tcpi_bytes_acked and tcpi_notsent_bytes.
_SEND_QUEUE = struct.Struct("=120xQ16xI")
# The kernel takes no more of our writes while it holds this many bytes unsent.
_MOST_UNSENT = 1 << 17


def tlsOf(transport: Any) -> SSL.Connection | None:
    handle = getattr(transport, "getHandle", lambda: None)()
    return handle if isinstance(handle, SSL.Connection) else None


def layersOf(transport: Any) -> Iterator[Any]:
    """Give C{transport}, and then each transport that it wraps, down to the innermost."""
    yield transport
    while (transport := getattr(transport, "transport", None)) is not None:
        yield transport


def _socketOf(transport: Any) -> socket.socket | None:
    """Find the socket under any wrapping transports, if there is one."""
    *_, innermost = layersOf(transport)
    handle = getattr(innermost, "socket", None)
    return handle if isinstance(handle, socket.socket) else None


def keepLatencyLow(transport: Any) -> None:
    """
    Send small writes at once, and keep the kernel's queue of unsent bytes short.

    A backlog then waits in our buffers, where streams take turns. Bytes in flight are not
    limited.
    """
    handle, lowWater = _socketOf(transport), getattr(socket, "TCP_NOTSENT_LOWAT", None)
    # Not every socket is TCP's, or still open.
    with suppress(OSError):
        if noDelay := getattr(transport, "setTcpNoDelay", None):
            noDelay(True)
        if handle is not None and lowWater is not None:
            handle.setsockopt(socket.IPPROTO_TCP, lowWater, _MOST_UNSENT)


def closeUnderTLS(transport: Any) -> None:
    """
    If TLS has sent its close, close the socket too, once all that was written has left.

    Twisted would first wait for the peer's own close, which RFC 8446, section 6.1, does not ask.
    """
    tls = tlsOf(transport)
    if tls is None or not tls.get_shutdown() & SSL.SENT_SHUTDOWN:
        return
    for layer in layersOf(transport):
        # With an ssl: endpoint the TLS layer is the socket's protocol, and not a transport.
        for each in layer, getattr(layer, "protocol", None):
            if isinstance(each, TLSMemoryBIOProtocol):
                each.transport.loseConnection()  # type: ignore[union-attr]
                return


def sendQueueOf(transport: Any) -> tuple[int, int]:
    """
    How many bytes the next hop's TCP has acknowledged, and how many our kernel has
    yet to send. Both are 0 where the system will not say.
    """
    handle = _socketOf(transport)
    if sys.platform != "linux" or handle is None:
        return 0, 0
    try:
        info = handle.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _SEND_QUEUE.size)
        acknowledged, unsent = _SEND_QUEUE.unpack(info)
    except (OSError, struct.error):
        return 0, 0
    return acknowledged, unsent


def acknowledgedBytes(transport: Any) -> int:
    return sendQueueOf(transport)[0]


def whatTLSLacks(transport: Any) -> str | None:
    """
    Say why this connection's TLS is unfit for WebTransport, or return C{None}.

    Exported keys are sound only if they are bound to the handshake. TLS 1.3 always binds them,
    and TLS 1.2 does so only with the extended master secret.
    """
    tls = tlsOf(transport)
    if tls is None:
        return "WebTransport needs TLS"
    version = tls.get_protocol_version()
    if version >= SSL.TLS1_3_VERSION or (
        version == SSL.TLS1_2_VERSION and lib.SSL_get_extms_support(tls._ssl) == 1
    ):
        return None
    return "WebTransport needs TLS 1.3, or TLS 1.2 with the extended master secret"


def describeTLS(transport: Any) -> str:
    tls = tlsOf(transport)
    return "none" if tls is None else f"{tls.get_protocol_version_name()}, {tls.get_cipher_name()}"


def requestHeadFor(transport: Any, fields: Fields, httpVersion: str) -> RequestHead:
    """Make a L{RequestHead} from C{fields} and the transport's addresses and peer certificate."""
    tls = tlsOf(transport)
    theirs = None if tls is None else tls.get_peer_certificate()
    certificate = None if theirs is None else Certificate(theirs)
    return RequestHead(fields, transport.getPeer(), transport.getHost(), certificate, httpVersion)


def exportKeyingMaterial(transport: Any, context: bytes, length: int) -> bytes:
    tls: SSL.Connection = transport.getHandle()
    return tls.export_keying_material(EXPORTER_LABEL, length, context)


def describeFailure(reason: Failure) -> str:
    """Why a connection ended, in a few words."""
    error = reason.value
    if isinstance(error, SSL.Error) and error.args and isinstance(error.args[0], list):
        # pyOpenSSL gives a list of (library, function, reason).
        return "; ".join(str(each[-1]) for each in error.args[0]) or "TLS error"
    return reason.getErrorMessage().rstrip(".") or type(error).__name__
