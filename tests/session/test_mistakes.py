"""
What a newcomer gets wrong is named at once, and a hook's failure has the stated effect.
"""

import copy
import pickle

from twisted.internet.protocol import Protocol
from twisted.internet.task import Clock
from twisted.python.filepath import FilePath

import twisted_webtransport as wt
from twisted_webtransport import EchoSession, Limits, SessionFactory, WebTransportSession, error

from ..support.case import Case
from ..support.certificates import Issued, saved
from ..support.harness import Harness
from ..support.raw import CERTIFICATE

URL = "https://localhost/"


class Needy(WebTransportSession):
    def __init__(self, request):
        self.request = request


class Arguments(Case, Harness):
    def assertNamed(self, kind, cases):
        for text, mistake in cases:
            self.assertIn(text, str(self.assertRaises(kind, mistake)))

    def test_sessionsAndStreams(self):
        client, server = self.start()
        stream, _ = self.streams(client, server)
        self.assertNamed(TypeError, [
            ("must be bytes, not str", lambda: stream.write("x")),
            ("must be bytes, not str", lambda: client.sendDatagram("x")),
            ("number of bytes, not None", lambda: stream.readAll(None)),
            ("reason must be str", lambda: client.close(1, b"bye")),
            ("label must be bytes", lambda: client.exportKeyingMaterial("a", 8)),
            ("an instance of a Protocol", lambda: stream.runProtocol(Protocol)),
            ("Headers, not {", lambda: error.SessionRefused(401, {"a": "b"})),
        ])  # fmt: skip
        stream.runProtocol(Protocol())
        self.assertNamed(RuntimeError, [("a protocol", lambda: stream.runProtocol(Protocol()))])

    def test_clients(self):
        clock = Clock()
        client, again = wt.WebTransportClient(clock), wt.ReconnectingSessionService
        self.assertNamed(TypeError, [
            ("a reactor", lambda: wt.connect(URL, EchoSession)),
            ("URL must be str", lambda: client.connect(URL.encode())),
            ("Headers, not {", lambda: client.connect(URL, headers={"a": "b"})),
            ("WebTransportSession class", lambda: client.connect(URL, EchoSession())),
            ("loadTrustRoot", lambda: wt.connect(clock, URL, trustRoot="ca.pem")),
            ("verify must be True", lambda: wt.connect(clock, URL, verify="ca.pem")),
            ("PrivateCertificate", lambda: wt.connect(clock, URL, clientCertificate="c.pem")),
            ("an open text file", lambda: wt.connect(clock, URL, keyLog="keys")),
            ("trace must be a function", lambda: wt.connect(clock, URL, trace=True)),
            ("a Limits", lambda: wt.connect(clock, URL, limits={})),
            ("a WebTransportClient", lambda: again(clock, URL)),
            ("verify: a client's options", lambda: again(client, URL, verify=False)),
            ("Headers, not {", lambda: again(client, URL, headers={})),
        ])  # fmt: skip

    def test_servers(self):
        server, service = wt.WebTransportServerFactory, wt.WebTransportService
        factory, development = self.serve().factory, wt.ServerCertificate.development

        def having(**attributes):
            return lambda: server(type("Factory", (SessionFactory,), attributes))

        self.assertNamed(TypeError, [
            ("a WebTransportServerFactory", lambda: service(EchoSession, "tcp:0", CERTIFICATE)),
            ("a WebTransportServerFactory", lambda: wt.MetricsResource(EchoSession)),
            ("such as 'tcp:4433'", lambda: service(factory, 4433, CERTIFICATE)),
            ("a ServerCertificate", lambda: service(factory, "tcp:0", "cert.pem")),
            ("True or False", lambda: service(factory, "tcp:0", CERTIFICATE, http3="off")),
            ("a twisted.web Site", lambda: server(site=wt.WebTransportResource(EchoSession))),
            ("trace must be a function", lambda: server(EchoSession, trace=True)),
            ("required argument: 'request'", lambda: server(Needy)),
            ("not one string", having(subprotocols="chat")),
            ("'session', not 'protocol'", having(protocol=EchoSession)),
            ("an open text file", lambda: development(keyLog="keys")),
            ("loadTrustRoot", lambda: development(clientTrustRoot="ca.pem")),
            ("such as 'tcp:", lambda: wt.ForwardingSessionFactory(Clock(), 6379)),
        ])  # fmt: skip
        self.assertNamed(ValueError, [
            ("idleTimeout must be", lambda: Limits(idleTimeout=None)),
            ("begins with a slash", lambda: self.net.connect("echo")),
        ])  # fmt: skip

    def test_filePath(self):
        issued = Issued()
        path = FilePath(saved(self, issued.pem, issued.keyPEM()))
        self.assertEqual(wt.ServerCertificate.fromFiles(path, path).hash, issued.hash)

    def test_sessionUsedTwice(self):
        """Neither end lets one object serve two sessions, and the first goes on."""
        only = EchoSession()
        client, _ = self.start(SessionFactory.forSession(lambda: only))
        self.assertEqual(self.assertRaises(error.SessionRefused, self.net.connect).status, 500)
        self.assertEqual(len(self.flushLoggedErrors(RuntimeError)), 1)
        self.assertEqual(self.echoed(client, b"still"), b"still")
        self.serve()
        self.assertNamed(RuntimeError, [("another", lambda: self.net.connect("/", lambda: client))])

    def test_whatAFactoryMayReturn(self):
        """A session class, or a session that keeps its request under the obvious name."""

        class Choosing(SessionFactory):
            def buildSession(self, request):
                return Needy(request) if request.query else EchoSession

        self.assertIsInstance(self.start(Choosing)[1], EchoSession)
        self.assertEqual(self.net.connect("/?q").server.request.query, "q")

    def test_errorsCopy(self):
        for each in (
            error.SessionRefused(403),
            error.StreamReset(3),
            error.SessionClosed(1, "why", byPeer=True),
            error.ConnectFailed("tcp", "no", timedOut=True),
        ):
            for twin in (copy.copy(each), pickle.loads(pickle.dumps(each))):
                self.assertEqual((repr(twin), vars(twin)), (repr(each), vars(each)))


class Hooks(Case, Harness):
    def test_timeout(self):
        """A timeout in a stream's hook costs that stream alone."""

        class Impatient(WebTransportSession):
            def bidirectionalStreamReceived(_, stream):
                return stream.readAll(10).addTimeout(1, self.net.clock)

        client, server = self.start(Impatient)
        self.fails(error.StreamReset, self.wait(client.openBidirectionalStream()).read(), within=2)
        self.assertEqual(self.net.factory.openSessions, [server])

    def test_anotherSessionsEnd(self):
        """If that escapes from a hook and ends this session too, the log shows where."""

        class Publisher(WebTransportSession):
            def datagramReceived(self, data):
                return gone.openUnidirectionalStream()

        _, gone = self.start(Publisher)
        self.wait(gone.close())
        client = self.net.connect().client
        client.sendDatagram(b"")
        self.fails(error.SessionAborted, client.whenClosed())
        self.assertEqual(len(self.flushLoggedErrors(error.SessionClosed)), 1)

    def test_unreadBytes(self):
        """Streams left unread use up the limit, and the log says so once; stopped ones do not."""

        class Hasty(WebTransportSession):
            async def bidirectionalStreamReceived(self, stream):
                if await stream.readExactly(1) == b"s":
                    stream.stop()
                stream.finish()

        client, _ = self.start(Hasty, limits=Limits(maxStreams=4))
        for data in [b"s\n"] * 10 + [b"x\n"] * 4:
            self.assertEqual(self.logged("limit"), [])
            self.assertEqual(self.echoed(client, data), b"")
        (line,) = self.logged("limit")
        self.assertIn("read to its end or stopped, and finished or reset; see --max-streams", line)
