"""
Small resource trees.
"""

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
