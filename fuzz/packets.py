"""
Targets for the parts of a QUIC packet that we read ourselves. aioquic is the judge of both.
"""

from aioquic.buffer import Buffer
from aioquic.quic.packet import pull_ack_frame

from tests.support.packets import PING, ackFrame, onBothPaths, streamFrame
from twisted_webtransport import Limits
from twisted_webtransport._http3.quic.runs import payload as ours

LIMITS = Limits(streamWindow=64, sessionWindow=100, maxStreams=3, maxDatagramSize=32)


def payload(data):
    """Where we find an ACK frame and a STREAM frame, aioquic's parsers find the same."""
    if (parts := ours.readStreamPayload(data)) is None:
        return
    ack, streamID, offset, chunk = parts
    buffer = Buffer(data=data)
    if ack:
        kind = buffer.pull_uint_var()
        try:
            pull_ack_frame(buffer)
        except ValueError as error:
            # aioquic refuses this ACK, but only once it has read all of its ranges.
            assert "negative" in str(error)
        for _ in range({2: 0, 3: 3}[kind]):
            buffer.pull_uint_var()
    assert data[: buffer.tell()] == ack
    assert _pullLastStreamFrame(buffer) == (streamID, offset, chunk)
    joined = ours.streamFrame(streamID, offset, [chunk, chunk])
    assert _pullLastStreamFrame(Buffer(data=joined)) == (streamID, offset, 2 * chunk)


def _pullLastStreamFrame(buffer):
    kind = buffer.pull_uint_var()
    assert kind in (0x08, 0x0A, 0x0C, 0x0E)
    streamID = buffer.pull_uint_var()
    offset = buffer.pull_uint_var() if kind & 4 else 0
    data = buffer.pull_bytes(
        buffer.pull_uint_var() if kind & 2 else buffer.capacity - buffer.tell()
    )
    assert buffer.eof()
    return streamID, offset, data


def packets(data):
    """
    Each piece, between 0xFE bytes, is a packet's payload, after a byte that says what is odd
    about the packet. They have the same effects with runs and without.
    """

    def program(peer):
        waiting = []
        for piece in filter(None, data.split(b"\xfe")[:40]):
            oddity = piece[0] & 7
            if oddity == 1:
                peer.number += 1
            elif oddity == 2:
                peer.number = max(0, peer.number - 2)
            elif oddity == 3:
                peer.updateKey()
            elif oddity == 4:
                peer.changeConnectionID()
            address = ("127.0.0.2", 9) if oddity == 5 else peer.address
            # The spin bit, and one of the reserved bits.
            waiting.append((peer.seal(piece[1:], bits=piece[0] & 0x30), address))
            # Without this bit, the packet waits to arrive together with the next.
            if piece[0] & 0x40:
                peer.deliverTogether(waiting)
                waiting = []
        peer.deliverTogether(waiting)

    onBothPaths(program, LIMITS)


def _seeds():
    run = [streamFrame(4, 3 + 2 * n, b"ab", sized=n % 2 == 0) for n in range(6)]
    run[2] = ackFrame(3) + run[2]
    run += [PING, streamFrame(8, 3, b"c"), streamFrame(4, 15, b"d", fin=True)]
    return {
        payload: [*run, b"\x03\x09\0\1\0\0\0\1\2\3" + run[0]],
        packets: [b"\xfe".join(b"\0" + each for each in run)],
    }


SEEDS = _seeds()
