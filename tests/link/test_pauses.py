"""
Time in which our process did not run is not held against a peer.

The end that pauses is the C{sender}, and has the default timeouts.
"""

from dataclasses import replace

from twisted.internet.task import deferLater

from twisted_webtransport import error

from ..model.scene import DEFAULT, PATIENT
from .cases import MODEM, OUR_CLIENTS, casesOf

LATENCY = 0.1
# Longer than every default timeout.
PAUSE = 100


class Pausing:
    def buildWithPatientPeer(self, **link):
        # QUIC's idle timeout is the shorter of the two ends', so the peer would use ours.
        own = replace(DEFAULT, idleTimeout=4 * PAUSE) if self.carrier == "http3" else DEFAULT
        limits = {"serverLimits": PATIENT, "clientLimits": PATIENT, f"{self.side}Limits": own}
        return self.build(**limits, latency=LATENCY, **link)


class PauseInHandshake(Pausing):
    def test_handshakes(self):
        """A connect survives a pause after any flight: of TLS or QUIC, SETTINGS or the request."""
        # A QUIC server lets a client take only 30 s to come back with its Retry token.
        pause = 25 if (self.carrier, self.side) == ("http3", "client") else PAUSE
        for flights in range(8):
            scene = self.buildWithPatientPeer()
            connecting = scene.dial()
            scene.advance((flights + 0.5) * LATENCY)
            self.sender.reactor.pause(pause)
            scene.expectSuccess(connecting, f"a pause after {flights} flights", within=PAUSE + 10)
            scene.advance(PAUSE + 1)
            scene.expectAlive()


class OwnPause(Pausing):
    def assertStillWorks(self):
        scene = self.scene
        scene.expectAlive()
        for end in (self.sender, self.receiver):
            end.send(1000)
        scene.advance(DEFAULT.idleTimeout + 10)
        scene.expectAlive()
        self.assertEqual(self.receiver.received, self.sender.written)
        self.assertEqual(self.sender.received, self.receiver.written)

    def test_waitingInput(self):
        """What the peer sent during our pause is read before the peer is called silent."""
        scene = self.start()
        scene.advance(27)
        self.sender.reactor.pause(35)
        self.receiver.send(1000)
        scene.advance(28)
        # From here the peer could take us for dead, unless it is paused too.
        self.receiver.reactor.pause(7)
        scene.advance(8)
        self.assertStillWorks()

    def test_quietSession(self):
        """A peer that had nothing to say during our pause is asked before it is judged."""
        scene = self.buildWithPatientPeer().open()
        self.sender.reactor.pause(PAUSE)
        scene.advance(PAUSE + 1)
        self.assertStillWorks()

    def test_bothEnds(self):
        """Two ends in one paused VM both go on."""
        scene = self.start()
        for end in (self.sender, self.receiver):
            end.reactor.pause(10 * PAUSE)
        scene.advance(10 * PAUSE + 1)
        self.assertStillWorks()

    def assertSurvivesBlocking(self, scene, *alsoPaused):
        def blockOnce():
            del self.sender.onData
            for end in alsoPaused:
                end.reactor.pause(PAUSE)
            self.sender.reactor.block(PAUSE)

        self.sender.onData = blockOnce
        self.receiver.send(1000)
        scene.advance(PAUSE + 1)
        self.assertStillWorks()

    def test_blockingHook(self):
        """A hook that blocks is a pause too, though it begins while input is being read."""
        self.assertSurvivesBlocking(self.buildWithPatientPeer().open())

    def test_hookBlocksPastIdleTimeout(self):
        """The peer is paused meanwhile, so that both ends can have the default timeout."""
        scene = self.start()
        self.assertSurvivesBlocking(scene, self.receiver)

    def test_waitForAnswer(self):
        """A request survives a pause while the server takes its time to decide."""
        scene = self.buildWithPatientPeer()
        server, build = scene.server, scene.server.buildSession
        server.buildSession = lambda request: deferLater(server.reactor, 20, build, request)
        connecting = scene.dial()
        scene.advance(5)
        self.sender.reactor.pause(PAUSE)
        scene.expectSuccess(connecting, "the connect", within=PAUSE + 30)

    def assertCloseSurvives(self, pausing, after):
        scene = self.buildWithPatientPeer(rate=MODEM).open()
        closer = self.sender if pausing == "closer" else self.receiver
        closer.send(100_000)
        closing = closer.close()
        scene.advance(after)
        self.sender.reactor.pause(PAUSE)
        scene.expectSuccess(closing, f"a close with a pause at {after} s", within=2 * PAUSE)
        scene.advance(PAUSE + 1)
        self.assertEqual(scene.other(closer).received, 100_000)
        for end in (self.sender, self.receiver):
            self.assertIsInstance(end.ended, error.SessionClosed)

    def test_close(self):
        """Our close survives a pause before, while and after its data leaves."""
        for after in (0, 1, 3.3):
            self.assertCloseSurvives("closer", after)

    def test_peersClose(self):
        """So does the peer's close."""
        self.assertCloseSurvives("reader", 1)

    def test_closeWithStutter(self):
        """A close survives many pauses, with only a moment between them."""
        scene = self.buildWithPatientPeer(rate=MODEM).open()
        self.sender.send(100_000)
        closing = self.sender.close()
        for _ in range(30):
            self.sender.reactor.pause(11)
            scene.advance(11.05)
        scene.expectSuccess(closing, "the close", within=60)


globals().update(casesOf(PauseInHandshake, OUR_CLIENTS))
globals().update(casesOf(OwnPause, OUR_CLIENTS))
