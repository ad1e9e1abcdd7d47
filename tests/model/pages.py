"""
Ordinary HTTP/2 requests, to the port that the sessions use.
"""

from twisted.web.resource import Resource
from twisted.web.server import NOT_DONE_YET

from ..support import wire as w
from ..support.raw import RawClient

BODY = b"the start of a page, and its end"


class Page(Resource):
    """It hangs up mid-body if the path says so."""

    isLeaf = True

    def render_GET(self, request):
        if request.path != b"/cut":
            return BODY
        request.write(BODY[:9])
        request.loseConnection()
        return NOT_DONE_YET


def browse(world, paths):
    """Fetch each on one connection, and reprioritise it once as a browser does."""
    browser = RawClient(world.front)
    for number, path in enumerate(paths):
        streamID = 2 * number + 1
        browser.get(streamID, path)
        browser.send(w.frame(w.PRIORITY, 0, streamID, bytes(5)))
        whole = browser.data[streamID] == BODY
        if browser.goAways or browser.lost:
            world.fault(f"a connection was ended after {number} pages: {browser.goAways}")
            break
        if streamID in browser.ended and not whole:
            world.fault(f"a cut page read as finished: {browser.data[streamID]!r}")
        elif not (streamID in browser.resets if path == "/cut" else streamID in browser.ended):
            world.fault(f"a request for {path} still waits")
    browser.transport.loseConnection()
