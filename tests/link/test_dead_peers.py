"""
A peer that is dead or stalled is ended in time, whatever takes our bytes on its behalf.
"""

from math import inf

from twisted_webtransport import error

from ..model.scene import CLOSE_DEADLINE, DEFAULT, IDLE_DEADLINE, PAUSE_ERROR
from ..support import wire as w
from .cases import OUR_CLIENTS, PROXY_BUFFER, RAW_CLIENTS, casesOf


class Deadlines:
    def startAndFreezePeer(self):
        scene = self.start(buffer=PROXY_BUFFER)
        scene.advance(1)
        peer = scene.other(self.sender)
        peer.reactor.pause(inf)
        return scene

    def assertCloseTimesOut(self, closing):
        scene, early = self.scene, DEFAULT.closeTimeout - 1
        self.assertFalse(scene.advance(early, lambda: closing.done), closing)
        self.assertTrue(scene.advance(CLOSE_DEADLINE - early, lambda: closing.done), scene)
        self.assertIsInstance(closing.value, error.LimitExceeded)
        self.assertEqual(closing.value.limit, "closeTimeout")


class DeadPeer(Deadlines):
    def assertEndedInTime(self, slack=0.0):
        scene, reactor = self.scene, self.sender.reactor
        self.assertTrue(scene.advance(1000, until=lambda: self.sender.ended), scene)
        silence = reactor.runningTime - reactor.lastReadAt
        self.assertLessEqual(silence, IDLE_DEADLINE + slack)
        self.assertGreaterEqual(silence, DEFAULT.idleTimeout - 1 - slack)
        self.assertIsInstance(self.sender.ended, error.SessionAborted)
        if scene.sockets:
            self.assertEqual(self.sender.ended.limit, "idleTimeout")
            self.assertTrue(scene.advance(CLOSE_DEADLINE, until=lambda: not reactor.sockets))

    def test_quiet(self):
        """With nothing to send, we end it after the idle timeout, and let go of its socket."""
        self.startAndFreezePeer()
        self.assertEndedInTime()

    def test_trickle(self):
        """A proxy that takes a steady trickle is no sign of the peer."""
        self.startAndFreezePeer()
        self.sender.keepSending(9000, interval=1)
        self.assertEndedInTime()

    def test_bursts(self):
        """Nor is one that swallows bursts, each of which pauses and resumes the transport."""
        self.startAndFreezePeer()
        self.sender.keepSending(250_000, interval=7)
        self.assertEndedInTime()

    def test_ownPauses(self):
        """Our pauses put off its end by their length, and no more."""
        scene = self.startAndFreezePeer()
        for _ in range(3):
            scene.advance(15)
            self.sender.reactor.pause(100)
            scene.advance(100)
        self.assertEndedInTime(slack=3 * PAUSE_ERROR)


class CloseToDeadPeer(Deadlines):
    def test_close(self):
        """A close whose data a proxy has swallowed fails after the close timeout."""
        self.startAndFreezePeer()
        for _ in range(8):
            self.sender.send(250_000)
        self.assertCloseTimesOut(self.sender.close())


class StalledApplication(Deadlines):
    def test_close(self):
        """A peer that answers pings but gives no credit does not hold up a close for ever."""
        scene = self.start(buffer=PROXY_BUFFER)
        self.receiver.reads = False
        self.sender.send(2 * DEFAULT.streamWindow)
        scene.advance(2)
        self.assertCloseTimesOut(self.sender.close())


class TalkingPeer(Deadlines):
    def test_close(self):
        """Nor does a peer that keeps talking, but never shows that it has read anything."""
        scene = self.start(buffer=PROXY_BUFFER)
        self.receiver.answersPings = self.receiver.answersCloses = False
        for second in range(20):
            datagram = w.capsule(w.DATAGRAM, b"still here")
            scene.client.reactor.callLater(second, self.receiver.sendCapsules, datagram)
        self.sender.send(100_000)
        self.assertCloseTimesOut(self.sender.close())


globals().update(casesOf(DeadPeer, OUR_CLIENTS | RAW_CLIENTS))
globals().update(casesOf(CloseToDeadPeer, OUR_CLIENTS | RAW_CLIENTS))
globals().update(casesOf(StalledApplication, OUR_CLIENTS))
globals().update(casesOf(TalkingPeer, RAW_CLIENTS))
