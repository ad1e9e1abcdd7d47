"""
Two endpoints doing random things, with delivery held back at random.
"""

import os
import random

from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test
from twisted.python.failure import Failure

from twisted_webtransport import Limits, WebTransportSession, error
from twisted_webtransport.testing import Loopback

from .support.case import Case
from .support.raw import CERTIFICATE

NOISE = random.Random(7).randbytes(2_000_000)
SIDES = st.integers(0, 1)
PICKS = st.integers(0, 20)


class End:
    """One end of a stream. Its first byte says which, so that the other end can check it."""

    def __init__(self, model, stream):
        self.model, self.stream = model, stream
        self.written, self.received = b"", b""
        self.finished = self.disturbed = False
        self.outcome = self.reading = None
        self.waiting = []
        self.tag = len(model.ends)
        model.ends.append(self)
        if stream.writable:
            self.write(bytes([self.tag]))

    def write(self, data):
        if self.stream.writable and not self.finished:
            self.written += data
            self.waiting.append(self.stream.write(data))

    def finish(self):
        if self.stream.writable:
            self.finished = True
            self.waiting.append(self.stream.finish())

    def read(self, size):
        if self.stream.readable and self.outcome is None and self.reading is None:
            self.reading = reading = self.stream.read(size)
            reading.addBoth(self.got)

    def got(self, result):
        self.reading = None
        if isinstance(result, Failure) or not result:
            self.outcome = result
        else:
            self.received += result

    def check(self):
        source = self.model.ends[self.received[0]] if self.received else None
        assert source is None or source.written.startswith(self.received)
        if self.outcome == b"":
            assert source.finished and self.received == source.written
        elif self.outcome is not None:
            self.outcome.trap(error.StreamError)
            assert source is None or any(each.disturbed for each in self.model.ends)
        if self.stream.readable:
            assert self.stream._reader.inbox.size <= self.model.window


class Model(RuleBasedStateMachine):
    def __init__(self, window, server, client):
        super().__init__()
        self.window = window
        limits = Limits(
            streamWindow=window, maxStreamWindow=window, sessionWindow=3 * window, maxStreams=2
        )
        self.net = Loopback(WebTransportSession, limits=limits, certificate=CERTIFICATE, **server)
        self.pair = self.net.connect(**client)
        self.sessions = (self.pair.client, self.pair.server)
        self.ends, self.opening = [], []
        for session in self.sessions:
            session.bidirectionalStreamReceived = self.adopt
            session.unidirectionalStreamReceived = self.adopt

    def adopt(self, stream):
        End(self, stream)

    def pick(self, index):
        return self.ends[index % len(self.ends) :][:1] if self.ends else []

    @rule(side=SIDES, unidirectional=st.booleans())
    def open(self, side, unidirectional):
        session = self.sessions[side]
        one = unidirectional and session.features.unidirectionalStreams
        opening = session.openUnidirectionalStream() if one else session.openBidirectionalStream()
        self.opening.append(opening.addCallback(self.adopt))

    @rule(index=PICKS, windows=st.sampled_from([0.001, 0.3, 0.5, 1, 2.5]))
    def write(self, index, windows):
        for end in self.pick(index):
            start = end.tag + len(end.written) % 1_000_000
            end.write(NOISE[start : start + int(windows * self.window) + 1])

    @rule(index=PICKS, windows=st.sampled_from([0, 0.2, 1]))
    def read(self, index, windows):
        for end in self.pick(index):
            end.read(int(windows * self.window) + 1)

    @rule(index=PICKS)
    def finish(self, index):
        for end in self.pick(index):
            end.finish()

    @rule(index=PICKS, stop=st.booleans())
    def disturb(self, index, stop):
        for end in self.pick(index):
            if end.stream.readable if stop else end.stream.writable:
                end.disturbed = True
                (end.stream.stop if stop else end.stream.reset)(index)

    @rule(side=SIDES)
    def datagram(self, side):
        if self.sessions[side].features.datagrams:
            self.sessions[side].sendDatagram(b"between")

    @rule(toServer=st.booleans(), toClient=st.booleans())
    def deliver(self, toServer, toClient):
        self.pair.hold(toServer=not toServer, toClient=not toClient)
        self.net.advance(0.01)

    @invariant()
    def sound(self):
        # Each end aborts the session if the other goes over its credit.
        assert len(self.net.factory.openSessions) == 1, self.pair.server._sessionDriver.endReason
        for end in self.ends:
            end.check()

    def teardown(self):
        """Once everything is finished and read, nothing may still be waiting."""
        self.pair.release()
        progress = None
        while progress != (progress := [(len(e.received), e.outcome) for e in self.ends]):
            for end in list(self.ends):
                end.finish()
                end.read(1 << 20)
            self.net.advance(0.3)
        self.sound()
        assert all(each.called for each in self.opening)
        assert all(each.called for end in self.ends for each in end.waiting)
        assert all(end.outcome is not None for end in self.ends if end.stream.readable)
        assert [each.statistics().streamsActive for each in self.sessions] == [0, 0]
        assert [each._sessionDriver.account.unsent for each in self.sessions] == [0, 0]


class RandomUse(Case):
    def check(self, window, server, client):
        """Bytes keep their order, credit is kept to, and nothing deadlocks."""
        run_state_machine_as_test(
            lambda: Model(window, server, client),
            settings=settings(
                max_examples=int(os.environ.get("EXAMPLES", 30)),
                stateful_step_count=60,
                derandomize=True,
                database=None,
                deadline=None,
                suppress_health_check=list(HealthCheck),
            ),
        )

    def test_draft05(self):
        self.check(100, {"dialect": "draft-05"}, {"dialect": "draft-05"})

    def test_draft14(self):
        self.check(100, {"dialect": "draft-14"}, {})

    def test_draft16(self):
        self.check(100, {}, {})

    def test_node(self):
        self.check(100, {"dialect": "node"}, {"dialect": "node"})

    def test_kinnear00(self):
        self.check(65536, {"dialect": "kinnear-00"}, {})

    def test_http3(self):
        self.check(2000, {"http3": True}, {"http3": "only"})
