"""
Opening sessions, and refusing them.
"""

from twisted.internet.defer import CancelledError, Deferred, gatherResults
from twisted.web.http_headers import Headers

from twisted_webtransport import (
    EchoSession,
    Limits,
    SessionFactory,
    WebTransportSession,
    error,
)

from ..support.harness import Harness, needs


class Handshakes(Harness):
    def test_dialect(self):
        """Both ends name the dialect, and the log has it with the reason."""
        client, server = self.start()
        self.assertEqual((client.dialect, server.dialect), (self.dialect, self.dialect))
        self.assertIn(f"{self.dialect} ({server.dialectReason})", self.logged("session-started")[0])

    def test_request(self):
        """The factory sees the request, and the client sees its answer."""

        class Factory(SessionFactory):
            subprotocols = ("c", "b")

            def buildSession(self, request):
                request.responseStatus = 201
                request.responseHeaders.addRawHeader("x-room", request.args["room"][0])
                return WebTransportSession()

        client, server = self.start(
            Factory(),
            "/a%20b?room=x+y",
            origin="https://localhost",
            headers=Headers({"x-token": ["t"]}),
            subprotocols=["a", "b", "c"],
        )
        seen = server.request
        self.assertEqual((seen.path, seen.query), ("/a%20b", "room=x+y"))
        self.assertEqual((seen.origin, seen.subprotocols), ("https://localhost", ("a", "b", "c")))
        self.assertEqual(seen.headers.getRawHeaders("x-token"), ["t"])
        self.assertEqual((seen.peer.host, seen.authority), ("127.0.0.1", "localhost"))
        self.assertEqual((client.subprotocol, server.subprotocol), ("b", "b"))
        # A WebSocket's handshake has no room for a status.
        self.assertEqual(client.request.responseStatus, 200 if self.dialect == "websocket" else 201)
        self.assertEqual(client.request.responseHeaders.getRawHeaders("x-room"), ["x y"])
        self.assertEqual(client.request.peerCertificate.getSubject().commonName, b"localhost")

    def test_laterRefusal(self):
        """A factory may refuse later, with a status and headers."""
        decision = Deferred()

        class Factory(SessionFactory):
            async def buildSession(self, request):
                await decision
                raise error.SessionRefused(401, Headers({"www-authenticate": ["Basic"]}))

        client = self.serve(Factory(), **self.serverOptions).client(**self.clientOptions)
        connecting = client.connect("https://localhost/")
        self.net.advance(1)
        self.assertNoResult(connecting)
        decision.callback(None)
        refusal = self.fails(error.SessionRefused, connecting)
        self.assertEqual(refusal.status, 401)
        self.assertEqual(refusal.headers.getRawHeaders("www-authenticate"), ["Basic"])

    def test_cancelConnect(self):
        """Cancelling a connect cancels the factory's work too."""
        decision = Deferred()

        class Factory(SessionFactory):
            def buildSession(self, request):
                return decision

        client = self.serve(Factory(), **self.serverOptions).client(**self.clientOptions)
        connecting = client.connect("https://localhost/")
        self.net.advance(1)
        connecting.cancel()
        self.fails(CancelledError, connecting)
        self.net.advance(1)
        self.assertTrue(decision.called)

    def test_unknownPathAndOrigin(self):
        """No route is 404, and a foreign origin 403."""
        for status, options in ((404, {"path": "/no"}), (403, {"origin": "https://evil.example"})):
            with self.assertRaises(error.SessionRefused) as caught:
                self.start({"/": EchoSession}, **options)
            self.assertEqual(caught.exception.status, status)

    def test_pooling(self):
        """Sessions share a connection as far as it allows, and end one by one."""
        self.serve(EchoSession, limits=Limits(maxSessions=2), **self.serverOptions)
        client = self.net.client(limits=Limits(), **self.clientOptions)
        sessions = self.wait(gatherResults([client.connect("https://localhost/") for _ in "12345"]))
        self.assertIn(len({each.request.host for each in sessions}), self.connectionsForFive)
        self.wait(sessions.pop(0).close())
        self.assertEqual([self.echoed(each, b"hi") for each in sessions], [b"hi"] * 4)
        self.wait(client.close())
        self.net.advance(1)
        self.assertEqual(self.net.factory.openSessions, [])

    connectionsForFive = (3,)

    @needs("keyingMaterial")
    def test_keyingMaterial(self):
        """The two ends derive the same bytes, and nobody else does."""
        client, server = self.start()
        key = client.exportKeyingMaterial(b"label", 32, b"context")
        self.assertEqual(server.exportKeyingMaterial(b"label", 32, b"context"), key)
        self.assertEqual(len(key), 32)
        self.assertNotEqual(client.exportKeyingMaterial(b"label", 32), key)
        self.assertNotEqual(client.exportKeyingMaterial(b"other", 32, b"context"), key)
