"""
Sharing a port and a resource tree with twisted.web.
"""

from base64 import b64encode
from pathlib import Path

import wsproto
from klein import Klein
from twisted.cred.checkers import InMemoryUsernamePasswordDatabaseDontUse
from twisted.cred.portal import Portal
from twisted.internet import reactor
from twisted.internet.error import ConnectionLost
from twisted.python.threadpool import ThreadPool
from twisted.web.guard import BasicCredentialFactory, HTTPAuthSessionWrapper
from twisted.web.http_headers import Headers
from twisted.web.resource import IResource
from twisted.web.server import NOT_DONE_YET, Site
from twisted.web.static import Data, File
from twisted.web.vhost import NameVirtualHost
from twisted.web.websocket import WebSocketResource
from twisted.web.wsgi import WSGIResource

from twisted_webtransport import EchoSession, Limits, WebTransportResource, error

from ..support import wire as w
from ..support.case import Case
from ..support.certificates import saved
from ..support.harness import BIG, Harness
from ..support.processes import LiveCase, program
from ..support.protocols import Recording
from ..support.quic import RawQuic
from ..support.raw import GET, RawClient, dial
from ..support.sites import Leaf, shouter, tree

PRIORITY_UPDATE, H3_EXCESSIVE_LOAD = 0x10, 0x107


class Routing(Harness, Case):
    def refusal(self, path, **options):
        with self.assertRaises(error.SessionRefused) as caught:
            self.net.connect(path, **options)
        return caught.exception

    def test_tree(self):
        """A resource anywhere takes the CONNECT; others refuse as the dialect says."""
        page = Data(b"page", "text/plain")
        self.serve(None, site=Site(tree(deep=tree(), page=page, file=File(saved(self, BIG)))))
        pair = self.net.connect("/deep/echo/more?a=1")
        self.assertEqual(self.echoed(pair.client, b"hi"), b"hi")
        web = pair.server.request.webRequest
        self.assertEqual((web.postpath, web.args), ([b"more"], {b"a": [b"1"]}))
        self.assertEqual(self.refusal("/nothing").status, 404)
        self.assertIn("that path has no route", self.logged("session-refused")[0])
        for dialect, status in (("draft-16", 405), ("draft-14", 406), ("draft-05", 404)):
            for path in ("/page", "/file"):
                self.assertEqual(self.refusal(path, dialect=dialect).status, status)

    def test_virtualHost(self):
        """:authority picks the host."""
        hosts = NameVirtualHost()
        hosts.addHost(b"a.example", tree())
        client = self.serve(None, site=Site(hosts)).client()
        self.assertEqual(
            self.echoed(self.wait(client.connect("https://a.example/echo")), b"x"), b"x"
        )
        self.assertEqual(self.refusal("/echo").status, 404)

    def test_guard(self):
        """cred challenges a CONNECT, and logs out when the session ends."""
        logouts = []

        class Realm:
            def requestAvatar(self, name, mind, *interfaces):
                return IResource, tree(), lambda: logouts.append(name)

        portal = Portal(Realm(), [InMemoryUsernamePasswordDatabaseDontUse(user=b"word")])
        guarded = HTTPAuthSessionWrapper(portal, [BasicCredentialFactory(b"here")])
        self.serve(None, site=Site(guarded))
        refusal = self.refusal("/echo")
        self.assertEqual(refusal.status, 401)
        self.assertEqual(refusal.headers.getRawHeaders("www-authenticate"), ['basic realm="here"'])
        login = Headers({"authorization": [b"Basic " + b64encode(b"user:word")]})
        pair = self.net.connect("/echo", headers=login)
        self.assertEqual((self.echoed(pair.client, b"x"), logouts), (b"x", []))
        self.wait(pair.client.close())
        self.assertEqual(logouts, [b"user"])

    def test_klein(self):
        """A Klein route can return the resource, and set a cookie first."""
        app = Klein()

        @app.route("/room/<name>")
        async def room(request, name):
            request.addCookie("room", name)
            return WebTransportResource(EchoSession)

        self.serve(None, site=Site(app.resource()))
        client = self.net.connect("/room/blue").client
        self.assertEqual(client.request.responseHeaders.getRawHeaders("set-cookie"), ["room=blue"])
        self.assertEqual(self.echoed(client, b"x"), b"x")
        self.wait(client.close())
        self.assertEqual(self.refusal("/hall").status, 404)

    def test_accessLog(self):
        """Requests and sessions each get a line when they end."""
        path = self.mktemp()
        site = Site(tree(page=Data(b"page", "text/plain")), logPath=path)
        raw = RawClient(self.serve(None, site=site))
        raw.connect(path="/echo")
        raw.get(3, "/page")
        raw.say(end=True)
        raw.transport.abortConnection()
        self.net.flush()
        self.net.factory.doStop()
        page, session = Path(path).read_text().splitlines()
        self.assertIn('"GET /page HTTP/2" 200 4', page)
        self.assertIn('"CONNECT /echo HTTP/2" 200', session)

    def test_siteTimeout(self):
        """The Site's timeout ends an unused connection, and no quiet session."""
        self.serve(None, site=Site(tree(), timeout=5))
        idle, pair = RawClient(self.net), self.net.connect("/echo")
        self.net.advance(300)
        self.assertTrue(idle.lost)
        self.assertEqual(self.echoed(pair.client, b"x"), b"x")

    def test_noSite(self):
        """Without a site, an ordinary request learns what is here."""
        raw = RawClient(self.serve({"/echo": EchoSession}))
        self.assertEqual((raw.get(1, "/echo"), raw.get(3, "/other")), (405, 404))
        self.assertIn(b"WebTransport", raw.data[1])


class Requests(Case):
    def raw(self, **children):
        return RawClient(self.serve(None, site=Site(tree(**children))))

    def test_sharedConnection(self):
        """A GET that is stuck on its window does not hold up a session beside it."""
        raw = self.raw(file=File(saved(self, BIG)))
        raw.send(w.frame(w.WINDOW_UPDATE, 0, 0, w.u32(2**24)))
        self.assertEqual((raw.connect(path="/echo"), raw.get(3, "/file")), (200, 200))
        raw.say(w.capsule(w.DATAGRAM, b"beside"))
        self.assertEqual((raw.heard(), len(raw.data[3])), ([(w.DATAGRAM, b"beside")], 65535))
        raw.send(w.frame(w.WINDOW_UPDATE, 0, 3, w.u32(2**24)))
        self.assertTrue(raw.data[3] == BIG and 3 in raw.ended)

    def test_post(self):
        """A body past the window arrives, after 100 Continue, with cookies and args."""
        echo = Leaf(
            lambda r: b"%s %s %d" % (r.getCookie(b"b"), r.args[b"k"][0], len(r.args[b"z"][0]))
        )
        raw = self.raw(form=echo)
        fields = {**GET, ":method": "POST", ":path": "/form", "expect": "100-continue"}
        form = [("content-type", "application/x-www-form-urlencoded")]
        raw.send(
            raw.headersFrame(1, [*fields.items(), *form, ("cookie", "a=1"), ("cookie", "b=2")])
        )
        self.assertEqual(raw.status(), 100)
        raw.say(b"k=v&z=" + b"z" * 200_000)
        raw.say(b"z" * 200_000, end=True)
        self.assertEqual((raw.status(), raw.data[1]), (200, b"2 v 400000"))

    def test_streaming(self):
        """A push producer is paused and resumed, and hears when the client leaves."""
        calls, requests = [], []

        class Producer:
            def __getattr__(self, name):
                return lambda: calls.append(name)

        raw = self.raw(live=Leaf(lambda request: requests.append(request) or NOT_DONE_YET))
        raw.get(1, "/live")
        (request,) = requests
        finished = request.notifyFinish()
        request.registerProducer(Producer(), True)
        request.write(BIG)
        self.net.flush()
        self.assertEqual((calls, len(raw.data[1])), (["pauseProducing"], 65535))
        raw.openWindows()
        raw.send(w.frame(w.RST_STREAM, 0, 1, w.u32(w.CANCEL)))
        self.assertEqual(calls[1:], ["resumeProducing", "stopProducing"])
        self.failureResultOf(finished, ConnectionLost)

    def test_brokenResource(self):
        """An exception is a 500, and the connection goes on."""
        raw = self.raw(bad=Leaf(lambda request: 1 / 0))
        self.assertEqual((raw.get(1, "/bad"), raw.connect(3, path="/bad")), (500, 500))
        self.assertEqual(len(self.flushLoggedErrors(ZeroDivisionError)), 2)
        self.assertEqual(raw.connect(5, path="/echo"), 200)

    def test_http11(self):
        """HTTP/1.1 goes to the Site, and a drain waits for its request."""
        requests, client = [], Recording()
        slow = Leaf(lambda request: requests.append(request) or NOT_DONE_YET)
        dial(self.serve(None, site=Site(tree(slow=slow))), client, b"http/1.1")
        client.transport.write(b"GET /slow HTTP/1.1\r\nhost: a\r\n\r\n")
        self.net.flush()
        draining = self.net.factory.drain()
        self.net.advance(5)
        self.assertTrue(requests[0].isSecure())
        requests[0].write(b"late")
        requests[0].finish()
        self.wait(draining)
        self.assertIn(b"\r\nlate\r\n", client.data)


class CutResponses(Case):
    def begin(self, length=None, method="GET", code=200):
        """A request on stream 1 that its resource has yet to answer."""
        requests = []
        site = Site(Leaf(lambda request: requests.append(request) or NOT_DONE_YET))
        self.raw = RawClient(self.serve(None, site=site))
        self.raw.get(1, extra={":method": method})
        requests[0].setResponseCode(code)
        if length is not None:
            requests[0].setHeader(b"content-length", b"%d" % length)
        return requests[0]

    def outcome(self):
        self.net.flush()
        self.assertEqual((self.raw.goAways, self.raw.lost), ([], False))
        return self.raw.data[1], 1 in self.raw.ended, self.raw.resets.get(1)

    def assertCut(self, body):
        self.assertEqual(self.outcome(), (body, False, w.INTERNAL_ERROR))

    def assertWhole(self, body):
        self.assertEqual(self.outcome(), (body, True, None))

    def test_hangingUp(self):
        """Each way to drop the connection before finish() resets the stream."""
        for hangUp in (
            lambda request: request.loseConnection(),
            lambda request: request.transport.loseConnection(),
            lambda request: request.transport.abortConnection(),
        ):
            request = self.begin()
            finished = request.notifyFinish()
            request.write(b"part")
            self.net.flush()
            hangUp(request)
            self.assertCut(b"part")
            self.failureResultOf(finished, ConnectionLost)

    def test_bufferedBytesGoFirst(self):
        """The reset follows what was written, and a late finish() does not undo it."""
        request = self.begin()
        request.write(BIG)
        request.loseConnection()
        request.write(b"late")
        request.finish()
        self.raw.openWindows()
        self.assertCut(BIG)

    def test_wrongLength(self):
        """A finished body that is not as long as it said is reset."""
        for length in (5, 3):
            request = self.begin(length)
            request.write(b"part")
            request.finish()
            self.assertCut(b"part")

    def test_exceptionAfterWriting(self):
        """twisted.web's error page is not passed off as the rest of a 200."""
        self.raw = RawClient(self.serve(None, site=Site(Leaf(lambda r: r.write(b"part") or 1 / 0))))
        self.assertEqual(self.raw.get(1), 200)
        self.assertCut(b"part")
        self.assertEqual(len(self.flushLoggedErrors(ZeroDivisionError)), 1)

    def test_failingProducer(self):
        """A producer's exception resets the stream."""

        class Producer:
            def resumeProducing(self):
                raise OSError("the disk has gone")

        request = self.begin()
        request.write(b"part")
        self.net.flush()
        request.registerProducer(Producer(), False)
        self.assertCut(b"part")
        self.assertEqual(len(self.flushLoggedErrors(OSError)), 1)

    def test_rawWrite(self):
        """Bytes that bypass the request, ahead of any status, reset the stream."""
        self.begin().transport.write(b"HTTP/1.1 200 OK")
        self.assertCut(b"")

    def test_hangingUpWhenDone(self):
        """A response that is finished, or has its stated length, is whole despite a hang-up."""
        request = self.begin(4)
        request.write(b"full")
        request.loseConnection()
        self.assertWhole(b"full")
        request = self.begin()
        request.write(BIG)
        request.finish()
        request.transport.loseConnection()
        self.raw.openWindows()
        self.assertWhole(BIG)

    def test_noBody(self):
        """HEAD and 304 state a length that they do not send."""
        for options in ({"method": "HEAD"}, {"code": 304}):
            self.begin(9, **options).finish()
            self.assertWhole(b"")

    def test_badForm(self):
        """The 400 for a form that cannot be parsed is a whole response."""
        self.raw = raw = RawClient(self.serve(None, site=Site(tree())))
        form = {":method": "POST", "content-type": "multipart/form-data; boundary=\xe9"}
        raw.send(raw.headersFrame(1, {**GET, **form}))
        raw.say(b"x", end=True)
        self.assertEqual(raw.status(), 400)
        self.assertWhole(b"")


class UsefulWork(Case):
    def setUp(self):
        super().setUp()
        slow = Leaf(lambda request: NOT_DONE_YET)
        cut = Leaf(lambda request: request.write(b"x") or request.loseConnection() or NOT_DONE_YET)
        site = Site(tree(page=Data(b"x", "text/plain"), slow=slow, cut=cut))
        self.raw = RawClient(self.serve(None, site=site))

    def browse(self, path, count, late=lambda streamID: b""):
        """Make requests as a browser does: each has a priority, which then changes."""
        raw, priority = self.raw, w.u32(0) + b"\x10"
        for streamID in range(1, 2 * count, 2):
            block = priority + raw.encoder.encode({**GET, ":path": path})
            raw.send(
                w.frame(w.HEADERS, w.END_HEADERS | w.END_STREAM | w.HAS_PRIORITY, streamID, block),
                w.frame(w.PRIORITY, 0, streamID, priority),
                w.frame(PRIORITY_UPDATE, 0, 0, w.u32(streamID) + b"u=1"),
            )
            raw.send(late(streamID))
            if raw.lost:
                break

    def assertCalmed(self):
        self.assertEqual([code for _, code in self.raw.goAways], [w.ENHANCE_YOUR_CALM])

    def test_reprioritised(self):
        """Whole responses excuse a browser's frames, even late ones, with no time passing."""

        def late(streamID):
            if streamID % 4 == 1:
                return w.frame(w.WINDOW_UPDATE, 0, streamID, w.u32(1))
            return w.frame(w.RST_STREAM, 0, streamID, w.u32(w.CANCEL))

        self.browse("/page", 3000, late)
        self.assertEqual((len(self.raw.ended), self.raw.goAways), (3000, []))

    def test_nothingIsBanked(self):
        """Earlier work does not pay for a later flood."""
        for streamID in range(1, 1000, 2):
            self.raw.get(streamID, "/page")
        self.raw.send(w.frame(w.PRIORITY, 0, 1, bytes(5)) * (Limits().maxWastedFrames + 1))
        self.assertCalmed()

    def test_cancelled(self):
        """Requests that the client cancels earn nothing."""
        self.browse("/slow", 1000, lambda n: w.frame(w.RST_STREAM, 0, n, w.u32(w.CANCEL)))
        self.assertCalmed()

    def test_cut(self):
        """Nor do responses that are cut off."""
        self.browse("/cut", 1000)
        self.assertCalmed()

    def test_http3(self):
        """On HTTP/3, sessions in a row are no flood, and misdirected requests are."""
        raw = RawQuic(self.serve(http3=True, limits=Limits(maxWastedFrames=4)))
        for streamID in range(0, 40, 4):
            self.assertEqual(raw.connect(streamID), 200)
            raw.send(streamID, b"", end=True)
            raw.settle()
        for streamID in range(40, 80, 4):
            if raw.closeCode is None:
                raw.connect(streamID, method="GET", protocol=None)
        self.assertEqual(raw.closeCode, H3_EXCESSIVE_LOAD)


class Choosy(Site):
    """It declines peers when told to, and counts the protocols that it has out."""

    declines = False
    built = open = 0

    def buildProtocol(self, addr):
        self.asked = addr.host
        if self.declines:
            return None
        self.built += 1
        self.open += 1
        protocol = super().buildProtocol(addr)
        lost = protocol.connectionLost

        def connectionLost(reason):
            self.open -= 1
            lost(reason)

        protocol.connectionLost = connectionLost
        return protocol


class DeclinedPeers(Harness, Case):
    def start(self, declines, **options):
        self.rendered = []
        self.site = Choosy(tree(page=Leaf(lambda r: self.rendered.append(r) or b"page")))
        self.site.declines = declines
        return self.serve(None, site=self.site, **options)

    def test_http11(self):
        """The connection ends with no answer."""
        client = Recording()
        dial(self.start(True), client, b"http/1.1", address="127.0.0.9")
        client.transport.write(b"GET /page HTTP/1.1\r\nhost: a\r\n\r\n")
        self.net.flush()
        self.assertEqual((client.data, self.rendered, self.site.asked), (b"", [], "127.0.0.9"))
        self.successResultOf(self.net.factory.drain())

    def test_http2(self):
        """The connection ends before a frame is sent, for pages and sessions alike."""
        raw = RawClient(self.start(True), address="127.0.0.9")
        raw.get(1, "/page")
        raw.connect(3, path="/echo")
        self.assertEqual((raw.frames, raw.lost, self.rendered), ([], True, []))
        self.assertEqual(self.site.asked, "127.0.0.9")

    def test_http3(self):
        """The Site's sessions open only while it takes the peer."""
        self.start(False, http3=True)
        self.assertEqual(self.echoed(self.net.connect("/echo", http3="only").client, b"x"), b"x")
        self.site.declines = True
        for path in ("/echo", "/page"):
            with self.assertRaises(error.WebTransportError):
                self.net.connect(path, http3="only")
        self.assertEqual((len(self.net.factory.openSessions), self.rendered), (1, []))

    def test_sessionsBesideTheSite(self):
        """A declined peer gets no session that is routed without the Site either."""
        site = Choosy(tree())
        site.declines = True
        self.serve(EchoSession, site=site, http3=True)
        for options in ({}, {"http3": "only"}):
            with self.assertRaises(error.WebTransportError):
                self.net.connect(**options)

    def test_webSocket(self):
        """A WebSocket needs a protocol of its own, which the Site may decline later."""
        raw = RawClient(self.start(False))
        self.site.declines = True
        self.assertEqual(raw.connect(protocol="websocket", path="/page"), 403)
        self.assertEqual(self.rendered, [])

    def test_exception(self):
        """A buildProtocol that raises has not taken the peer."""
        self.start(False)
        self.site.buildProtocol = lambda addr: 1 / 0
        raw = RawClient(self.net)
        self.assertEqual((raw.get(1, "/page"), raw.lost), (None, True))
        self.assertEqual(len(self.flushLoggedErrors(ZeroDivisionError)), 1)

    def test_askedOnce(self):
        """A Site that counts its protocols builds one a connection, and gets each back."""
        raw = RawClient(self.start(False))
        self.assertEqual((raw.get(1, "/page"), raw.connect(3, path="/echo")), (200, 200))
        client = Recording()
        dial(self.net, client, b"http/1.1")
        for each in (raw, client):
            each.transport.abortConnection()
        self.net.flush()
        self.assertEqual((self.site.built, self.site.open), (2, 0))


class WebSockets(Case):
    def resource(self):
        return shouter()

    def test_overHTTP11(self):
        """An upgrade works as it does without us."""
        client, socket = Recording(), wsproto.WSConnection(wsproto.ConnectionType.CLIENT)
        dial(self.serve(None, site=Site(tree(ws=self.resource()))), client, b"http/1.1")
        for event in (wsproto.events.Request("a", "/ws"), wsproto.events.TextMessage("hi")):
            client.transport.write(socket.send(event))
            self.net.flush()
            socket.receive_data(client.data)
            client.data, (last,) = b"", socket.events()
        self.assertEqual(last.data, "HI")

    def test_overHTTP2(self):
        """A browser's extended CONNECT reaches the same resource."""
        raw = RawClient(self.serve(None, site=Site(tree(ws=self.resource()))))
        version = {"sec-websocket-version": "13"}
        self.assertEqual(raw.connect(1, version, protocol="websocket", path="/ws"), 200)
        raw.say(b"\x81\x82\0\0\0\0hi")
        self.assertEqual(raw.data[1], b"\x81\x02HI")
        self.assertEqual(raw.connect(3, version, protocol="websocket", path="/no"), 404)


class TwistedWebSockets(WebSockets):
    def resource(self):
        class Shouter:
            def __getattr__(self, name):
                return lambda *args: None

            def buildProtocol(self, request):
                return self

            def negotiationStarted(self, transport):
                self.transport = transport

            def textMessageReceived(self, message):
                self.transport.sendTextMessage(message.upper())

        return WebSocketResource(Shouter())


class RealClients(LiveCase):
    async def test_staticFile(self):
        """curl and nghttp fetch 3 MB from --path while a session runs."""
        file = Path(saved(self, (BIG * 5)[:3_000_000]))
        server = await self.twistd("--path", file.parent)
        session = await self.connect(f"{server.url}/echo")
        url = f"{server.url}/{file.name}"
        curl = [program("curl"), "-sk", "--noproxy", "*", "-w", "%{stderr}%{http_version}", url]
        for command, version in (
            ([*curl, "--http1.1"], b"1.1"),
            ([*curl, "--http2"], b"2"),
            ([program("nghttp"), "-y", url], b""),
        ):
            fetching = self.execute(*command)
            session.sendDatagram(b"meanwhile")
            self.assertEqual(await session.receiveDatagram(), b"meanwhile")
            done = await fetching
            self.assertEqual((done.status, done.err), (0, version))
            self.assertTrue(done.out == file.read_bytes())

    async def test_wsgi(self):
        """A WSGI application reads its body and streams its answer."""

        def application(environ, start):
            start("200 OK", [("content-type", "text/plain")])
            yield environ["wsgi.url_scheme"].encode()
            yield environ["wsgi.input"].read()

        self.assertEqual((await self.post(application)).out, b"httpsbody")

    async def test_crashingWSGI(self):
        """curl reports a stream error when the application crashes mid-body."""

        def application(environ, start):
            start("200 OK", [("content-type", "text/plain")])
            yield b"part"
            raise ZeroDivisionError()

        done = await self.post(application)
        self.assertEqual(len(self.flushLoggedErrors(ZeroDivisionError)), 1)
        self.assertEqual(done.status, 92)

    def post(self, application):
        pool = ThreadPool(1, 1)
        pool.start()
        self.addCleanup(pool.stop)
        url = self.listen(None, site=Site(WSGIResource(reactor, pool, application)))
        return self.execute(program("curl"), "-sk", "--noproxy", "*", "-d", "body", url)
