"""
What the server runs, where the built-in echo will not do.
"""

from twisted.python.failure import Failure

from twisted_webtransport import WebTransportSession


class Broadcast(WebTransportSession):
    members: set["Broadcast"] = set()

    def sessionStarted(self) -> None:
        self.members.add(self)

    def datagramReceived(self, data: bytes) -> None:
        for member in self.members:
            member.sendDatagram(data)

    def sessionEnded(self, reason: Failure) -> None:
        self.members.discard(self)
