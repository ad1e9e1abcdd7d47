"""
What the tests of groups in one process share.
"""

from twisted.internet.defer import Deferred

from twisted_webtransport import SessionGroup, error

from ..support.case import Case
from ..support.harness import SMALL


def numbered(count, size=1000):
    return [b"%*d\n" % (size - 1, number) for number in range(count)]


class GroupCase(Case):
    serverOptions = clientOptions = {}

    def begin(self, members, limits=SMALL, **options):
        self.serve(limits=limits, **self.serverOptions)
        self.group = SessionGroup(self.net.clock, **{"slowTimeout": 10, **options})
        return [self.join() for _ in range(members)]

    def join(self):
        pair = self.net.connect(**self.clientOptions)
        self.group.add(pair.server)
        return pair

    def accept(self, pair):
        if pair.client.features.unidirectionalStreams:
            return pair.client.acceptUnidirectionalStream()
        return pair.client.acceptBidirectionalStream()

    def reading(self, pair, use=None):
        """What the member reads from now on."""
        heard = bytearray()

        async def read():
            async for chunk in await self.accept(pair):
                (use or heard.extend)(chunk)

        Deferred.fromCoroutine(read()).addErrback(lambda f: f.trap(error.WebTransportError))
        return heard

    async def paste(self, lines):
        for line in lines:
            await self.group.sendMessage(line)

    def burst(self, lines):
        for line in lines:
            self.group.sendMessage(line)
