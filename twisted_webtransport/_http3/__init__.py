"""
The HTTP/3 carrier. This module and C{sockets} can be imported without the C{http3} extra.

 - C{listener}: a server's UDP port, which finds or makes each packet's connection.
   Packets wait their turn in C{backlog}, and clients wait for a handshake in C{newcomers}.
 - C{connection}: packets, timers and flushing. C{client} and C{server} add each role's part.
 - C{demultiplexer}: sorts QUIC's streams and datagrams between WebTransport and HTTP/3.
 - C{session}, C{stream}: the carriers of a session and of a stream. C{states} has the latter's
   states.
 - C{flow}: the credit and memory that a connection's streams share.
 - C{closed}: catches data that a peer sends after its close.
 - C{codes}: the protocol's numbers.
 - C{quic/}: the QUIC engine, behind one interface. C{sockets/}: UDP.
"""

from importlib.util import find_spec

from ..error import NotSupported


def requireHTTP3() -> None:
    if find_spec("aioquic") is None:
        raise NotSupported("HTTP/3 needs aioquic: install twisted-webtransport[http3]")
