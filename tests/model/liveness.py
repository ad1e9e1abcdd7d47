"""
Random lives of one session, on slow links, behind proxies that buffer, and with pauses.

A life has three phases: connecting, open and ending. Each may have one pause. Two rules
must hold: no live peer is ended, and every dead one is ended in time.
"""

import random
from math import inf
from typing import NamedTuple

from twisted_webtransport import error

from .scene import CLOSE_DEADLINE, DEFAULT, IDLE_DEADLINE, PATIENT, PAUSE_ERROR, Scene

SIDES = ("client", "server")
# Consecutive seeds take these in turn, so that a short run has every one.
ENDINGS = ("close", "death", "close", "stalled close")
RATES = (1500, 32_000, 4000, 1500, 1_000_000)
# A pause that outlasts every timeout; one that an open session's peer must sit out; and
# one that fits into any timeout beside the delays of the slowest link.
LONG, MEDIUM, SHORT = 300, 20, 2
LARGEST_TRANSFER = 600_000


class Pause(NamedTuple):
    """@ivar after: Seconds from the start of its phase."""

    sides: tuple
    after: float
    seconds: float


class Life(NamedTuple):
    """
    @ivar actor: The side that sends and closes, and that outlives the other.
    @ivar patient: The side, if any, whose timeouts are too long to matter.
    @ivar death: Whether the peer's process freezes or the link is severed, if either is.
    @ivar lastWords: Bytes that the actor writes just before it closes.
    """

    link: dict
    actor: str
    patient: str | None
    traffic: str
    seconds: float
    ending: str
    death: str
    lastWords: int
    pauses: dict


def draw(seed, carrier):
    chance = random.Random(seed)
    ending, rate = ENDINGS[seed % len(ENDINGS)], RATES[seed % len(RATES)]
    actor, peer = chance.sample(SIDES, 2)
    patient = chance.choice([None, peer, actor] if ending == "close" else [None, peer])

    def pause(phase, within):
        sides = chance.choice([(), (actor,), (peer,), SIDES])
        if sides == SIDES or (phase == "ending" and ending != "close"):
            longest = LONG
        elif patient and patient not in sides:
            # QUIC's idle timeout is the shorter of the two ends'.
            longest = MEDIUM if carrier.udp else LONG
        else:
            longest = MEDIUM if phase == "open" else SHORT
        return Pause(sides, chance.uniform(0, within), longest * chance.uniform(0.6, 1))

    latency, seconds = chance.choice([0.001, 0.04, 0.3]), chance.choice([5, 40, 130])
    buffer = chance.choice([0, 300_000, 8_000_000])
    return Life(
        link={"rate": rate, "buffer": buffer, "latency": latency},
        actor=actor,
        patient=patient,
        traffic=chance.choice(["none", "trickle", "bulk", "bulk both ways"]),
        seconds=seconds,
        ending=ending,
        death=chance.choice(["frozen", "severed"]),
        lastWords=min(LARGEST_TRANSFER, rate * chance.choice([0, 1, 30, 80])),
        pauses={
            "connecting": pause("connecting", 6 * latency + 3000 / rate),
            "open": pause("open", seconds),
            "ending": pause("ending", chance.choice([2 * latency, 9])),
        },
    )


class Run:
    def __init__(self, life, carrier):
        self.life = life
        limits = {f"{x}Limits": PATIENT if x == life.patient else DEFAULT for x in SIDES}
        self.scene = Scene(carrier, **limits, **life.link)
        self.actor = getattr(self.scene, life.actor)
        self.peer = self.scene.other(self.actor)
        self.pausesEndAt = 0.0

    def run(self):
        self.connect()
        self.stayOpen()
        self.schedulePause("ending")
        if self.life.ending == "close":
            self.close()
        else:
            self.outlive()
        self.checkSocketIsReleased()

    def schedulePause(self, phase):
        sides, after, seconds = self.life.pauses[phase]
        for side in sides:
            reactor = getattr(self.scene, side).reactor
            self.scene.link.clock.callLater(after, reactor.pause, seconds)
            self.pausesEndAt = self.scene.timeline.now + after + seconds

    def waitForPause(self):
        """Pauses that ran together could be more than the other end has to sit out."""
        self.scene.advance(max(0.0, self.pausesEndAt - self.scene.timeline.now) + 1)

    def timeToDeliver(self, end):
        """Generous, since speed is not what is tested."""
        return LONG + 60 + 3 * end.written / self.life.link["rate"]

    def connect(self):
        self.schedulePause("connecting")
        self.scene.expectSuccess(self.scene.dial(), "the connect", within=LONG + 60)
        self.waitForPause()
        self.scene.expectAlive()

    def stayOpen(self):
        life, scene, actor, peer = self.life, self.scene, self.actor, self.peer
        bulk = min(LARGEST_TRANSFER, life.link["rate"] * life.seconds)
        if life.traffic == "trickle":
            actor.keepSending(500, interval=4)
        elif life.traffic != "none":
            actor.send(bulk)
        if life.traffic == "bulk both ways":
            peer.send(bulk)
        self.schedulePause("open")
        scene.advance(life.seconds)
        self.waitForPause()
        # A close would drop the peer's data, and its answers would wait behind that data.
        arrived = scene.advance(self.timeToDeliver(peer), lambda: actor.received == peer.written)
        scene.expectAlive()
        assert arrived, f"data never arrived: {scene}"

    def startClosing(self):
        if self.life.lastWords:
            self.actor.send(self.life.lastWords)
        return self.actor.close()

    def close(self):
        scene, actor, peer = self.scene, self.actor, self.peer
        scene.expectSuccess(self.startClosing(), "the close", within=self.timeToDeliver(actor))
        scene.advance(LONG + 60, until=lambda: peer.ended)
        assert peer.received == actor.written, f"a close succeeded, but data was lost: {scene}"
        for end in (actor, peer):
            assert isinstance(end.ended, error.SessionClosed), f"the end was not clean: {scene}"

    def outlive(self):
        scene, actor, reactor = self.scene, self.actor, self.actor.reactor
        if self.life.death == "frozen":
            self.peer.reactor.pause(inf)
        else:
            scene.link.severed = True
        if self.life.ending == "death":
            since, deadline, closing = 0.0, IDLE_DEADLINE, None
        else:
            actor.send(100)
            since, deadline, closing = reactor.runningTime, CLOSE_DEADLINE, self.startClosing()

        def waited():
            # What the peer sent before it died may still be arriving.
            return reactor.runningTime - max(since, reactor.lastReadAt)

        def isOver():
            return closing.done if closing else actor.ended

        scene.advance(self.timeToDeliver(self.peer) + 600, until=isOver)
        assert isOver(), f"a dead peer was never ended: {scene}"
        assert waited() <= deadline + PAUSE_ERROR, f"it took {waited():.2f} s to end: {scene}"
        reason = closing.value if closing else actor.ended
        assert isinstance(reason, error.SessionAborted), f"it came to {reason!r}: {scene}"

    def checkSocketIsReleased(self):
        scene, reactor = self.scene, self.actor.reactor
        # A UDP server keeps its port, and a patient end may keep its socket for long.
        if scene.sockets and self.life.patient != self.life.actor:
            self.waitForPause()
            gone = scene.advance(IDLE_DEADLINE + CLOSE_DEADLINE, lambda: not reactor.sockets)
            assert gone, f"the socket is still open: {scene}"
