"""
The capsule parser's events, as a list.
"""

from twisted_webtransport._capsules.capsules import CapsuleParser
from twisted_webtransport.error import MalformedCapsule, SessionAborted

from . import wire as w


class Recorder:
    def __init__(self):
        self.events = []

    def streamCapsule(self, kind, streamID, size):
        self.events.append((kind, streamID, b""))
        self.left = size

    def streamData(self, data, last):
        kind, streamID, before = self.events.pop()
        self.events.append((kind, streamID, before + data))
        self.left -= len(data)
        assert last == (self.left == 0)

    def datagramCapsule(self, payload):
        self.events.append((w.DATAGRAM, payload))

    def controlCapsule(self, kind, values):
        self.events.append((kind, *values))

    def closeCapsule(self, code, reason):
        self.events.append((w.CLOSE, w.u32(code) + reason))

    def skippedCapsule(self, kind, size):
        self.events.append((kind, size))


def parse(pieces, limits):
    """The events, and how the input ended."""
    recorder = Recorder()
    parser = CapsuleParser(recorder, limits)
    try:
        for piece in pieces:
            parser.feed(piece)
    except SessionAborted as error:
        return recorder.events, repr(error)
    try:
        parser.checkCleanEnd()
    except MalformedCapsule:
        return recorder.events, "cut"
    return recorder.events, "complete"
