"""
A slow page behind the real nginx, whose buffers take our data long before the page has it.
"""

import tempfile

from twisted.internet import reactor
from twisted.internet.defer import Deferred
from twisted.internet.endpoints import TCP4ClientEndpoint, connectProtocol
from twisted.internet.task import LoopingCall

from twisted_webtransport import Limits, WebTransportServerFactory, WebTransportSession

from ..support.certificates import saved
from ..support.processes import LiveCase, freePort, program
from ..support.proxies import whenListening
from .cases import Page

# The page takes about two seconds, which is several times each timeout.
SIZE, SIP, INTERVAL = 400_000, 4096, 0.02
LIMITS = Limits(closeTimeout=0.6, idleTimeout=1)
SETTINGS = """
daemon off; master_process off; pid pid; error_log stderr;
events {}
http {
    access_log off;
    client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp;
    uwsgi_temp_path temp; scgi_temp_path temp;
    server {
        listen 127.0.0.1:%d;
        location / {
            proxy_pass http://127.0.0.1:%d;
            proxy_http_version 1.1;
            proxy_set_header Upgrade $http_upgrade;
            proxy_set_header Connection upgrade;
            # As the kernel's buffers do on a longer path, this takes the whole download.
            proxy_buffer_size 1m;
            proxy_buffers 4 1m;
        }
    }
}
"""


class SlowPage(Page):
    """It takes one sip from its socket at a time."""

    def connectionMade(self):
        self.gone = Deferred()
        self.transport.bufferSize = SIP
        self._pace = LoopingCall(self.transport.resumeProducing)
        self._pace.start(INTERVAL)
        super().connectionMade()

    def dataReceived(self, data):
        self.transport.pauseProducing()
        super().dataReceived(data)

    def connectionLost(self, reason):
        self._pace.stop()
        self.gone.callback(None)


class BehindNginx(LiveCase):
    async def nginx(self, upstream):
        """An endpoint that leads through nginx to this port."""
        folder, port = tempfile.TemporaryDirectory(), freePort()
        self.addCleanup(folder.cleanup)
        settings = saved(self, (SETTINGS % (port, upstream)).encode())
        process = self.spawn(program("nginx"), "-p", folder.name, "-e", "stderr", "-c", settings)
        return TCP4ClientEndpoint(reactor, "127.0.0.1", await whenListening(self, process, port))

    async def test_close(self):
        """A close succeeds, and the page gets everything, long after nginx has taken it all."""
        closed = Deferred()

        class Download(WebTransportSession):
            async def sessionStarted(self):
                stream = await self.openUnidirectionalStream()
                stream.write(bytes(SIZE))
                self.close().chainDeferred(closed)

        factory = WebTransportServerFactory(Download, websocket=True, limits=LIMITS)
        port = reactor.listenTCP(0, factory._plainFactory(), interface="127.0.0.1")
        self.addCleanup(port.stopListening)
        self.addCleanup(factory.drain)
        endpoint = await self.nginx(port.getHost().port)
        page = await connectProtocol(endpoint, SlowPage(reactor))
        self.addCleanup(lambda: page.gone)
        self.addCleanup(page.transport.abortConnection)
        await closed
        self.assertEqual(page.received, SIZE)
