"""
The chat with its page: twistd -ny examples/chat.tac, and open https://localhost:4433/

The page uses HTTP/3, which needs the http3 extra, or a WebSocket where UDP is blocked.
It reconnects by itself. But this server makes a new certificate at each start, so after a
restart you must reload the page to accept that.
"""

import os
import sys
from pathlib import Path

from twisted.application.service import Application
from twisted.web.resource import Resource
from twisted.web.server import Request, Site
from twisted.web.static import File

from twisted_webtransport import (
    BrowserModuleResource,
    ServerCertificate,
    WebTransportResource,
    WebTransportServerFactory,
    WebTransportService,
)

here = Path(__file__).absolute().parent
sys.path.insert(0, str(here))

from chat import ChatFactory  # noqa: E402

certificate = ServerCertificate.development()


class Hash(Resource):
    def render_GET(self, request: Request) -> bytes:
        request.setHeader("cache-control", "no-store")
        return certificate.hash


root = Resource()
root.putChild(b"", File(here / "chat.html"))
root.putChild(b"webtransport.js", BrowserModuleResource())
root.putChild(b"hash", Hash())
root.putChild(b"chat", WebTransportResource(ChatFactory()))

application = Application("chat")
WebTransportService(
    WebTransportServerFactory(site=Site(root), websocket=True),
    os.environ.get("LISTEN", r"tcp6:4433:interface=\:\:"),
    certificate,
    http3=True,
).setServiceParent(application)
