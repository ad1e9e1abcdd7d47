"""
The cases. Each gets the peer and our session, whichever of them is the client.
"""

import random

from twisted_webtransport import CloseInfo, error

CASES = {}
BULK = random.Random(2).randbytes(3_000_000)
# Over our first limit, 100, and over any peer's.
MANY = 120
# The runner starts our side's shutdown ahead of this case.
SHUTDOWN = "3 MB during shutdown"


def case(name):
    return lambda function: CASES.setdefault(name, function)


async def failure(kind, waiting):
    try:
        await waiting
    except kind as caught:
        return caught
    raise AssertionError(f"no {kind.__name__}")


async def theirs(peer, session, uni=False, name="a"):
    """A stream that the peer opened, with a first message across it."""
    await peer.open(name, uni)
    peer.write(name, b"from the peer")
    accept = session.acceptUnidirectionalStream if uni else session.acceptBidirectionalStream
    stream = await accept()
    assert await stream.readExactly(13) == b"from the peer"
    return stream


async def ours(peer, session, uni=False, name="in0"):
    """A stream that we opened, with a first message across it."""
    stream = await (session.openUnidirectionalStream if uni else session.openBidirectionalStream)()
    stream.write(b"from us")
    await peer.gets(name, b"from us")
    return stream


async def exchange(peer, session, data):
    """Open a stream, and move the data to the peer, and take its reply."""
    stream = await ours(peer, session)
    stream.write(data)
    await peer.gets("in0", b"from us" + data)
    peer.write("in0", b"reply")
    assert await stream.readExactly(5) == b"reply"


@case("handshake")
async def handshake(peer, session):
    await peer.sees("ready")


@case("bidirectional stream, theirs")
async def theirBidirectional(peer, session):
    (await theirs(peer, session)).write(b"reply")
    await peer.gets("a", b"reply")


@case("bidirectional stream, ours")
async def ourBidirectional(peer, session):
    stream = await ours(peer, session)
    peer.write("in0", b"reply")
    assert await stream.readExactly(5) == b"reply"


@case("unidirectional stream, theirs")
async def theirUnidirectional(peer, session):
    await theirs(peer, session, uni=True)


@case("unidirectional stream, ours")
async def ourUnidirectional(peer, session):
    await ours(peer, session, uni=True)


@case("FIN, theirs")
async def theirFin(peer, session):
    stream = await theirs(peer, session)
    peer.do("finish", stream="a")
    assert await stream.read() == b""


@case("FIN, ours")
async def ourFin(peer, session):
    (await ours(peer, session)).finish()
    await peer.sees("fin", stream="in0")


@case("3 MB, theirs")
async def theirBulk(peer, session):
    stream = await theirs(peer, session)
    peer.write("a", BULK)
    assert await stream.readExactly(len(BULK)) == BULK


@case("3 MB, ours")
async def ourBulk(peer, session):
    (await ours(peer, session)).write(BULK)
    await peer.gets("in0", b"from us" + BULK)


@case(f"{MANY} streams, theirs")
async def theirMany(peer, session):
    for number in range(MANY):
        stream = await theirs(peer, session, name=f"s{number}")
        peer.do("finish", stream=f"s{number}")
        stream.finish()


@case(f"{MANY} streams, ours")
async def ourMany(peer, session):
    for number in range(MANY):
        (await ours(peer, session, name=f"in{number}")).finish()
        peer.do("finish", stream=f"in{number}")


@case("datagrams")
async def datagrams(peer, session):
    for data in (b"x", BULK[:1000]):
        peer.do("datagram", data=data)
        # Firefox's driver sends empty ones to flush its streams.
        while not (received := await session.receiveDatagram()):
            pass
        assert received == data
        session.sendDatagram(data[::-1])
        await peer.sees("datagram", data=data[::-1])


@case("reset, theirs")
async def theirReset(peer, session):
    stream = await theirs(peer, session)
    peer.do("reset", stream="a", code=41)
    assert (await failure(error.StreamReset, stream.read())).code == 41


@case("reset, ours")
async def ourReset(peer, session):
    (await ours(peer, session)).reset(42)
    await peer.sees("reset", stream="in0", code=42)


@case("stop-sending, theirs")
async def theirStop(peer, session):
    stream = await ours(peer, session)
    peer.do("stop", stream="in0", code=43)
    assert (await failure(error.StreamStopped, stream.whenFinished())).code == 43


@case("stop-sending, ours")
async def ourStop(peer, session):
    (await theirs(peer, session)).stop(44)
    await peer.sees("stopped", stream="a", code=44)


@case("close, theirs")
async def theirClose(peer, session):
    peer.do("close", code=45, reason="so long")
    assert await session.whenClosed() == CloseInfo(45, "so long", byPeer=True)


@case("close, ours")
async def ourClose(peer, session):
    session.close(46, "farewell")
    await peer.sees("closed", code=46, reason="farewell")


@case("drain, theirs")
async def theirDrain(peer, session):
    peer.do("drain")
    await session.whenDraining()


@case("drain, ours")
async def ourDrain(peer, session):
    session.drain()
    # Many of Node's windows, and within the one that webtransport-py ever grants.
    await exchange(peer, session, BULK[:1_000_000])
    peer.events.append({"event": "data arrived after the drain"})
    await peer.sees("draining")


@case(SHUTDOWN)
async def shutdown(peer, session):
    await exchange(peer, session, BULK)
