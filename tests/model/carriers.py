"""
Every way that a session can be carried.
"""

from typing import NamedTuple


class Carrier(NamedTuple):
    """
    @ivar server: Options for each server, and C{client} for each client.
    @ivar leastWindow: The smallest stream window that is worth trying.
    @ivar udp: Whether it runs on QUIC, where a reset may overtake what was sent.
    @ivar crossedCloses: Whether a close that crosses the peer's still vouches for delivery.
    @ivar sharedStreamLimit: Whether a connection's sessions have one stream limit between them.
    @ivar spareBudget: Whether a session has most of a budget to itself.
    """

    server: dict
    client: dict
    leastWindow: int = 100
    udp: bool = False
    crossedCloses: bool = True
    sharedStreamLimit: bool = False
    spareBudget: bool = False


CARRIERS = {
    "draft-05": Carrier({"dialect": "draft-05"}, {"dialect": "draft-05"}),
    "draft-14": Carrier({"dialect": "draft-14"}, {}),
    "draft-16": Carrier({}, {}),
    "node": Carrier({"dialect": "node"}, {"dialect": "node"}),
    "kinnear-00": Carrier(
        {"dialect": "kinnear-00"},
        {},
        leastWindow=65536,
        crossedCloses=False,
        sharedStreamLimit=True,
    ),
    "websocket": Carrier({"websocket": True}, {"websocket": True}, spareBudget=True),
    "http3": Carrier({"http3": True}, {"http3": "only"}, leastWindow=2000, udp=True),
}
