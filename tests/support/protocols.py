"""
Protocols that record what happens to them.
"""

from twisted.internet.interfaces import IHalfCloseableProtocol
from twisted.internet.protocol import Protocol
from zope.interface import implementer


class Recording(Protocol):
    data, reason = b"", None

    def dataReceived(self, data):
        self.data += data

    def connectionLost(self, reason):
        assert self.reason is None
        self.reason = reason.type


@implementer(IHalfCloseableProtocol)
class HalfCloseable(Recording):
    halves = ()

    def readConnectionLost(self):
        self.halves += ("read",)

    def writeConnectionLost(self):
        self.halves += ("write",)
