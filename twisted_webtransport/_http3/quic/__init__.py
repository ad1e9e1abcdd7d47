"""
The QUIC engine: aioquic, with our changes. No other folder imports aioquic.

The rest of the package uses only the names in C{__all__}, and of a connection only
what L{Quic} and L{HTTP3} list. So a new aioquic, or another engine, touches only this folder.

 - C{interface}: the operations that we use. Start here.
 - C{create}: makes a connection for a client or a server.
 - C{packets}, C{refusal}, C{reset}: what a server reads and answers without a connection.
 - C{engine}: the connection itself, with its credit and stream limits. It is built from
   C{idle} (skipping idle streams), C{path} (packet sizes and connection ids), C{keys}
   (key updates), C{acks} (when to acknowledge) and C{handshake} (TLS and SETTINGS).
 - C{recovery}, C{mtu}: loss detection, and the search for the largest packet.
 - C{runs/}: a short way out and in for the packets of a bulk transfer.
 - C{congestion/}: BBR.
"""

from aioquic.h3.events import (
    DataReceived,
    GoAwayReceived,
    H3Event,
    HeadersReceived,
    ResetReceived,
    StopReceived,
)
from aioquic.h3.exceptions import H3Error
from aioquic.quic.events import (
    ConnectionIdIssued,
    ConnectionIdRetired,
    ConnectionTerminated,
    DatagramFrameReceived,
    HandshakeCompleted,
    ProtocolNegotiated,
    QuicEvent,
    StopSendingReceived,
    StreamDataReceived,
    StreamReset,
)
from aioquic.quic.retry import TOKEN_LIFETIME

from .create import clientQuic, serverQuic
from .interface import HTTP3, Address, Quic
from .packets import (
    FIXED_BIT,
    ID_LENGTH,
    INITIAL,
    SMALLEST_INITIAL,
    VERSIONS,
    LongHeader,
    RetryTokens,
    parseLongHeader,
    versionNegotiation,
)
from .refusal import refusalPacket
from .reset import SMALLEST_RESET, ResetTokens

__all__ = [  # noqa: RUF022
    # Connections.
    "Address",
    "HTTP3",
    "Quic",
    "clientQuic",
    "refusalPacket",
    "serverQuic",
    # The events of Quic.next_event.
    "QuicEvent",
    "ConnectionIdIssued",
    "ConnectionIdRetired",
    "ConnectionTerminated",
    "DatagramFrameReceived",
    "HandshakeCompleted",
    "ProtocolNegotiated",
    "StopSendingReceived",
    "StreamDataReceived",
    "StreamReset",
    # The events of HTTP3.handle_event, and the error of its methods that send.
    "H3Event",
    "DataReceived",
    "GoAwayReceived",
    "HeadersReceived",
    "ResetReceived",
    "StopReceived",
    "H3Error",
    # Packets that belong to no connection.
    "FIXED_BIT",
    "ID_LENGTH",
    "INITIAL",
    "SMALLEST_INITIAL",
    "SMALLEST_RESET",
    "TOKEN_LIFETIME",
    "VERSIONS",
    "LongHeader",
    "ResetTokens",
    "RetryTokens",
    "parseLongHeader",
    "versionNegotiation",
]
