"""
The same programs, with packets handled in runs and without, on networks that misbehave.
"""

from collections import Counter
from itertools import product
from random import Random

from twisted.internet.defer import Deferred, gatherResults

from twisted_webtransport import Limits, error
from twisted_webtransport._http3.quic.engine import Engine

from ..support.case import Case
from ..support.harness import BIG, Harness
from ..support.quic import ImperfectUDP

# The share of packets that are lost, held back behind later ones, and sent twice.
NETWORKS = [(0, 0, 0), (0.03, 0, 0), (0, 0.05, 0), (0, 0, 0.05), (0.02, 0.03, 0.03)]
LIMITS = Limits(streamWindow=32768, maxStreamWindow=65536, sessionWindow=262144)


class UnrulyUDP(ImperfectUDP):
    """Most packets arrive together, as they left, so that there are runs for faults to break."""

    late = twice = 0.0

    def carry(self, packets, arrive):
        random, prompt = self._random, []
        for packet in packets:
            if random.random() < self.loss:
                continue
            for _ in range(2 if random.random() < self.twice else 1):
                if random.random() < self.late:
                    self.clock.callLater(self.latency * random.uniform(1, 2), arrive, [packet])
                else:
                    prompt.append(packet)
        self.clock.callLater(self.latency, arrive, prompt)


def plan(seed):
    """For each of a program's streams: which end writes, its writes, and a reset's code or None."""
    random, streams = Random(seed), []
    for writer, code in ((0, None), (1, None), (0, None), (1, None), (seed % 2, 7)):
        start = random.randrange(1000)
        sizes = [40_000, *random.choices((1, 900, 1500, 12_000), k=3)]
        random.shuffle(sizes)
        streams.append((writer, [BIG[start : start + size] for size in sizes], code))
    return streams


async def write(stream, writes, code):
    for each in writes:
        await stream.write(each)
    if code is None:
        stream.finish()
    else:
        stream.reset(code)


async def read(stream):
    """All of a stream, or the code with which it was reset."""
    try:
        return await stream.readAll(len(BIG))
    except error.StreamReset as reset:
        return reset.code


def roleOf(quic):
    return "client" if quic.isClient else "server"


class BothPaths(Harness, Case):
    def setUp(self):
        super().setUp()
        # How many packets each end has sent and received within runs.
        self.inRuns = Counter()
        finish, seal = Engine.finishReceivedRun, Engine._sealRun

        def countReceived(quic):
            if quic._receivedRun is not None:
                self.inRuns[roleOf(quic), "received"] += len(quic._receivedRun.chunks)
            finish(quic)

        def countSent(quic, *arguments):
            packets = seal(quic, *arguments)
            self.inRuns[roleOf(quic), "sent"] += len(packets)
            return packets

        self.patch(Engine, "finishReceivedRun", countReceived)
        self.patch(Engine, "_sealRun", countSent)

    def play(self, streams, network, seed):
        """Run a program, and return what its readers got."""
        udp = UnrulyUDP(self.serve(http3=True, limits=LIMITS))
        udp.latency, udp._random = 0.01, Random(seed)
        pair = self.net.connect("/", http3="only")
        ends = (pair.client, pair.server)
        pairs = [self.streams(ends[writer], ends[1 - writer]) for writer, _, _ in streams]
        udp.loss, udp.late, udp.twice = network
        readers = []
        for (near, far), (_, writes, code) in zip(pairs, streams, strict=True):
            Deferred.fromCoroutine(write(near, writes, code))
            readers.append(Deferred.fromCoroutine(read(far)))
        results = self.wait(gatherResults(readers), within=60)
        # One stream alone in each direction, which makes the longest runs.
        for near, far in (self.openStream(*ends), self.openStream(*ends[::-1])):
            Deferred.fromCoroutine(write(near, [BIG[:60_000]], None))
            results.append(self.wait(read(far), within=60))
        return results

    def openStream(self, opener, acceptor):
        near = self.wait(opener.openBidirectionalStream(), within=60)
        return near, self.wait(acceptor.acceptBidirectionalStream(), within=60)

    def test_sameResults(self):
        for seed, network in enumerate(NETWORKS):
            streams = plan(seed)
            expected = [code or b"".join(writes) for _, writes, code in streams]
            expected += [BIG[:60_000]] * 2
            for usesRuns in (True, False):
                self.patch(Engine, "usesRuns", usesRuns)
                self.inRuns.clear()
                case = f"seed {seed}, network {network}, runs {usesRuns}"
                self.assertTrue(self.play(streams, network, seed) == expected, case)
                for way in product(("client", "server"), ("sent", "received")):
                    self.assertEqual(self.inRuns[way] > 0, usesRuns, f"{case}: {way}")
