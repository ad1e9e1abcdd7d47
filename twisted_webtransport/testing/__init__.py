"""
A client and a server in memory, for testing WebTransport applications.

They run the real TLS, HTTP/2 and session code on a fake clock. Nothing moves
between calls of C{run}, C{flush} and C{advance}, and nothing touches a reactor.

C{_loopback} has the public classes, C{_tcp} and C{_udp} are the network beneath them,
and C{_pytest} turns logged failures into test failures.
"""

from ._loopback import Loopback, Pair

__all__ = ["Loopback", "Pair"]
