"""
What a type checker must know of an application. It is checked, and never run.

Each ignored line is a mistake that must be caught: both checkers are set to
report an ignore that they do not need.
"""

from twisted.internet import reactor
from typing_extensions import assert_type

from twisted_webtransport import (
    Limits,
    ReconnectingSessionService,
    SessionFactory,
    SessionRequest,
    WebTransportClient,
    WebTransportSession,
    connect,
)
from twisted_webtransport.testing import Loopback, Pair

URL = "https://localhost/"


class Player(WebTransportSession):
    pass


class Game(WebTransportSession):
    async def tick(self) -> None:
        assert_type(self.isOpen, bool)
        self.startTask(self.tick)
        self.startTask(self.tick())
        self.startTask(3)  # type: ignore[arg-type]
        await self.close(1, "too slow", flush=False)


class Door(WebTransportSession):
    def __init__(self) -> None:
        self.isOpen = False


async def options() -> None:
    assert_type(await connect(reactor, URL, verify=False, origin=URL), WebTransportSession)
    assert_type(await connect(reactor, URL, Player, http3="only", limits=Limits()), Player)
    connect(reactor, URL, verfy=False)  # type: ignore[call-overload]
    connect(reactor, URL, Player, verfy=False)  # type: ignore[call-overload]
    connect(reactor, URL, http3=True)  # type: ignore[call-overload]
    net = Loopback()
    net.connect(websocket=True, subprotocols=["chat"])
    net.connect(subprotocol="chat")  # type: ignore[call-overload]
    net.connect("/", Player, http3=True)  # type: ignore[call-overload]
    net.client(origin=URL)  # type: ignore[call-arg]


def pairs() -> Pair:
    pair = Loopback(Game).connect("/", Player)
    assert_type(pair.client, Player)
    assert_type(pair.server, Game)
    assert_type(Loopback(Game).connect(session=Player).client, Player)
    assert_type(Loopback().connect().client, WebTransportSession)
    assert_type(Loopback().connect().server, WebTransportSession)
    assert_type(Loopback(SessionFactory()).connect().server, WebTransportSession)
    assert_type(Loopback({"/": Game}).connect().server, WebTransportSession)
    return pair


async def reconnecting(client: WebTransportClient) -> None:
    assert_type(await ReconnectingSessionService(client, URL, Player).whenConnected(), Player)
    ReconnectingSessionService(client, lambda: URL)
    plain = ReconnectingSessionService(client, URL, origin=URL)
    assert_type(await plain.whenConnected(), WebTransportSession)
    ReconnectingSessionService(client, URL, verify=False)  # type: ignore[call-arg]


def addresses(request: SessionRequest) -> None:
    assert_type(request.peer.host, str)
    assert_type(request.host.port, int)
