"""
Shutdown ends within drainTimeout and closeTimeout, whatever the peers do.
"""

from dataclasses import replace

from twisted_webtransport import error

from ..support.case import Case
from ..support.harness import BIG, SMALL, Harness

LIMITS = replace(SMALL, drainTimeout=5, closeTimeout=2)


class Bound(Harness):
    def shutDown(self, server):
        """The session's own deadline is put off, as it is by a peer that takes a trickle."""
        driver = server._sessionDriver
        driver.flow.limits = driver.carrier.limits = replace(LIMITS, closeTimeout=1000)
        draining = self.net.factory.drain()
        self.net.advance(6.9)
        closing = server.close()
        self.assertNoResult(draining)
        self.wait(draining, within=0.2)
        self.assertEqual(len(self.logged("shutdown-timeout")), 1)
        return self.fails(error.LimitExceeded, closing)

    def test_unsentData(self):
        """A session that still has data to send is aborted, and told why."""
        client, server = self.start(limits=LIMITS)
        self.streams(server, client)[0].write(BIG)
        self.assertIn("shutdown ran out of time", str(self.shutDown(server)))
        self.assertIn("shutdown", str(self.fails(error.LimitExceeded, server.whenClosed())))
        self.fails(error.SessionAborted, client.whenClosed())

    def test_inTime(self):
        """A shutdown that ends in time aborts nothing."""
        client, _ = self.start(limits=LIMITS)
        self.wait(self.net.factory.drain(), within=5.5)
        self.net.advance(10)
        self.assertTrue(self.wait(client.whenClosed()).byPeer)
        self.assertEqual(self.logged("shutdown-timeout"), [])

    def test_deafPeer(self):
        """A peer that takes nothing does not get another closeTimeout for its connection."""
        client, server = self.start(limits=LIMITS)
        self.streams(server, client)[0].write(BIG)
        self.pair.hold()
        self.wait(self.net.factory.drain(), within=7.1)
        self.fails(error.LimitExceeded, server.whenClosed())


class OverHTTP2(Bound, Case):
    pass


class OverHTTP3(Bound, Case):
    serverOptions = {"http3": True}
    clientOptions = {"http3": "only"}

    def test_unacknowledgedClose(self):
        """A close that is still waiting for the peer's acknowledgement fails, and says why."""
        client, server = self.start(limits=LIMITS)
        stream, _ = self.streams(server, client)
        self.pair.hold()
        stream.write(b"x")
        self.assertIn("shutdown ran out of time", str(self.shutDown(server)))
