"""
Base classes for tests.
"""

import gc

from twisted.logger import formatEvent, globalLogPublisher
from twisted.trial.unittest import SynchronousTestCase

from twisted_webtransport import WebTransportSession
from twisted_webtransport.testing import Loopback

from . import wire as w
from .raw import CERTIFICATE, RawClient, RawServer


class Watching:
    """Collects what is logged, and blames a dropped failure on the right test."""

    def setUp(self):
        self.events = []
        globalLogPublisher.addObserver(self.events.append)
        self.addCleanup(globalLogPublisher.removeObserver, self.events.append)
        self.addCleanup(gc.collect, 1)

    def logged(self, kind):
        return [formatEvent(each) for each in self.events if each.get("kind") == kind]


class Case(Watching, SynchronousTestCase):
    def serve(self, sessions=WebTransportSession, **options):
        self.net = Loopback(sessions, **{"certificate": CERTIFICATE, **options})
        return self.net

    def wait(self, awaitable, **options):
        return self.net.run(awaitable, **options)

    def fails(self, kind, awaitable, **options):
        """The exception that it ends with."""
        with self.assertRaises(kind) as caught:
            self.wait(awaitable, **options)
        return caught.exception

    def rawClient(self, dialect="draft-14", sessions=WebTransportSession, settings=None, **options):
        """A raw client with a session on stream 1, and the server's end of that."""
        raw = RawClient(self.serve(sessions, **options), settings or w.SAYS[dialect])
        marks = {"authority": "server.example.com"} if dialect == "node" else {}
        self.assertEqual(raw.connect(extra=marks), 200)
        return raw, self.net.factory.openSessions[0]

    def rawServer(self, dialect="draft-14", settings=None, pin="auto", **options):
        """A raw server that has accepted a session, and the client's end of that."""
        raw = RawServer(settings or w.SAYS[dialect], self.serve().clock, dialect=pin, **options)
        connecting = raw.request()
        raw.respond()
        return raw, self.successResultOf(connecting)

    def assertAborted(self, raw, session, kind, text, code=w.PROTOCOL_ERROR):
        """The session failed with this error, and its connection did not."""
        self.assertIn(text, str(self.fails(kind, session.whenClosed())))
        self.assertEqual((raw.resets.get(1), raw.goAways, raw.lost), (code, [], False))
