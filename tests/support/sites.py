"""
Small resource trees.
"""

from autobahn.twisted.resource import WebSocketResource as AutobahnResource
from autobahn.twisted.websocket import WebSocketServerFactory, WebSocketServerProtocol
from twisted.web.resource import Resource

from twisted_webtransport import EchoSession, WebTransportResource


class Leaf(Resource):
    isLeaf = True

    def __init__(self, render):
        super().__init__()
        self.render = render


def tree(**children):
    root = Resource()
    for name, child in {"echo": WebTransportResource(EchoSession), **children}.items():
        root.putChild(name.encode(), child)
    return root


def shouter():
    """A WebSocket that answers in capitals."""

    class Shouter(WebSocketServerProtocol):
        def onMessage(self, payload, isBinary):
            self.sendMessage(payload.upper())

    factory = WebSocketServerFactory()
    factory.setProtocolOptions(openHandshakeTimeout=0)
    factory.protocol = Shouter
    return AutobahnResource(factory)
