"""
Choosing a dialect, and what happens when the choice is wrong.
"""

from twisted_webtransport import EchoSession, SessionFactory, WebTransportSession, error

from ..support import wire as w
from ..support.case import Case
from ..support.raw import RawClient
from ..support.wire import S3B, S3C, capsule

# What a draft-16 client may send: it need not say 0x2b67.
UNSIGNED = {8: 1, **w.CREDIT}


class Rules(Case):
    def test_ofClients(self):
        """Each rule of auto picks its dialect, and gives its reason."""
        for settings, marked, dialect, reason in [
            (w.SAYS["draft-16"], False, "draft-16", "0x2b67"),
            (w.SAYS["node"], True, "node", "marks"),
            (w.SAYS["node"], False, "draft-14", "fallback"),
            (w.SAYS["draft-05"], False, "draft-05", "0x2b60 without"),
            (w.SAYS["draft-14"], True, "draft-14", "fallback"),
            ({8: 1}, False, "draft-14", "fallback"),
        ]:
            _, session = self.rawClient("node" if marked else "draft-14", settings=settings)
            self.assertEqual(session.dialect, dialect)
            self.assertIn(reason, session.dialectReason)

    def test_ofServers(self):
        """A client does likewise, and says 0x2b67 only to speak draft-16."""
        for dialect in w.SAYS:
            raw, session = self.rawServer(dialect)
            self.assertEqual(session.dialect, dialect)
            said = {setting for frame in raw.settings for setting, _ in frame}
            self.assertEqual(0x2B67 in said, dialect == "draft-16")

    def test_overrides(self):
        """The fallback can be set, and a listener or a route pinned."""
        pinned = SessionFactory.forSession(WebTransportSession, dialect="draft-16")
        for options in (
            {"fallbackDialect": "draft-16"},
            {"dialect": "draft-16"},
            {"sessions": pinned},
        ):
            raw = RawClient(self.serve(**options), UNSIGNED)
            raw.connect()
            self.assertEqual(self.net.factory.openSessions[0].dialect, "draft-16")


class WrongGuesses(Case):
    def test_unsignedDraft16(self):
        """Data after what looked like FIN corrects the guess, and nothing is lost."""
        raw, session = self.rawClient(sessions=EchoSession, settings=UNSIGNED)
        raw.say(capsule(S3C, 0, b"one "), capsule(S3C, 0, b"two"), capsule(S3B, 0))
        self.assertEqual(raw.heard(S3B, S3C), [(S3C, 0, b"one two"), (S3B, 0, b"")])
        self.assertEqual(session.dialect, "draft-16")
        self.assertIn("went on after", session.dialectReason)

    def test_draft15Server(self):
        """A client corrects itself too, if the server's stream comes first."""
        raw, session = self.rawServer("draft-14")
        raw.say(capsule(S3C, 1, b"one "), capsule(S3B, 1, b"two"))
        stream = self.wait(session.acceptBidirectionalStream())
        self.assertEqual((self.wait(stream.readAll(9)), session.dialect), (b"one two", "draft-16"))

    def test_wrongFallback(self):
        """The same holds the other way round."""
        raw, session = self.rawClient(settings=UNSIGNED, fallbackDialect="draft-16")
        raw.say(capsule(S3B, 0, b"one "), capsule(S3C, 0, b"two"))
        stream = self.wait(session.acceptBidirectionalStream())
        self.assertEqual((self.wait(stream.readAll(9)), session.dialect), (b"one two", "draft-14"))

    def test_tooLateToChange(self):
        """Once we have sent on a stream, the session fails and names the option."""
        for start in (self.rawClient, self.rawServer):
            raw, session = start("draft-14")
            stream = self.wait(session.openBidirectionalStream())
            reading, ours = stream.readAll(99), int(start == self.rawClient)
            raw.say(capsule(S3C, ours, b"one "), capsule(S3C, ours, b"two"))
            self.failureResultOf(reading, error.DialectMismatch)
            self.assertIn("--dialect draft-16", str(self.fails(Exception, session.whenClosed())))

    def test_wrongPin(self):
        """A pin is never overruled: the reader gets an error, not half a stream."""
        for pin, data, likely in (("draft-14", S3C, "draft-16"), ("draft-16", S3B, "draft-14")):
            raw = RawClient(self.serve(dialect=pin), UNSIGNED)
            raw.connect()
            (session,) = self.net.factory.openSessions
            raw.say(capsule(data, 0, b"one "), capsule(data, 0, b"two"))
            stream = self.wait(session.acceptBidirectionalStream())
            self.assertEqual(self.fails(error.DialectMismatch, stream.readAll(99)).likely, likely)

    def test_emptyNonFin(self):
        """An empty capsule that neither opens nor ends is a FIN that we misread."""
        raw, session = self.rawClient(settings=UNSIGNED)
        raw.say(capsule(S3B, 0, b"data"), capsule(S3B, 0))
        self.assertAborted(raw, session, error.DialectMismatch, "--dialect draft-16")

    def test_lateEvidence(self):
        """Evidence that comes after a stream was read whole still fails the session."""
        raw, session = self.rawClient(settings=UNSIGNED)
        raw.say(capsule(S3C, 0, b"one "))
        stream = self.wait(session.acceptBidirectionalStream())
        # The case that the bytes cannot show: one capsule, and then silence.
        self.assertEqual(self.wait(stream.readAll(99)), b"one ")
        raw.say(capsule(S3C, 0, b"two"))
        self.fails(error.DialectMismatch, stream.read())
        self.assertAborted(raw, session, error.DialectMismatch, "--dialect draft-16")

    def test_unmarkedNode(self):
        """A client that opens stream 1 is Node, unless the dialect is pinned."""
        raw, session = self.rawClient(sessions=EchoSession, settings=w.SAYS["node"])
        raw.say(capsule(S3B, 1), capsule(S3B, 1, b"x"))
        self.assertEqual((raw.heard(S3B), session.dialect), ([(S3B, 1, b"x")], "node"))
        raw = RawClient(self.serve(dialect="draft-14"), w.SAYS["node"])
        raw.connect()
        (session,) = self.net.factory.openSessions
        raw.say(capsule(S3B, 1))
        self.assertAborted(raw, session, error.DialectMismatch, "--dialect node")

    def test_serverThatLooksLikeNode(self):
        """A server with Node's SETTINGS and standard ids is followed."""
        raw, session = self.rawServer("node")
        raw.say(capsule(S3B, 1, b"a"), capsule(S3C, 1))
        stream = self.wait(session.acceptBidirectionalStream())
        self.assertEqual((self.wait(stream.readAll(9)), session.dialect), (b"a", "draft-14"))

    def test_zeroFirstCredit(self):
        """An advertised zero is zero, until capsules grant more."""
        raw, session = self.rawClient(settings={8: 1, **dict.fromkeys(w.CREDIT, 0)})
        opening = session.openUnidirectionalStream()
        self.assertEqual(raw.heard(), [(w.UNI_BLOCKED, 0)])
        raw.say(capsule(w.MAX_UNI, 1))
        self.successResultOf(opening).write(b"abc")
        raw.say(capsule(w.MAX_DATA, 9), capsule(w.MAX_STREAM_DATA, 3, 2))
        self.assertEqual(raw.heard(S3B), [(S3B, 3, b""), (S3B, 3, b"ab")])

    def test_noEvidence(self):
        """Repeated limits and any Reliable Size are no evidence, and no error."""
        raw, session = self.rawClient(settings=UNSIGNED)
        raw.say(*[capsule(w.MAX_DATA, 2**24)] * 2, capsule(S3B, 0, b"a"), capsule(S3B, 4, b"b"))
        raw.say(capsule(w.RESET, 0, 7), capsule(w.RESET, 4, 8, 0))
        for code in (7, 8):
            stream = self.wait(session.acceptBidirectionalStream())
            self.assertEqual(self.fails(error.StreamReset, stream.readAll(9)).code, code)
        self.assertEqual(session.dialect, "draft-14")
