"""
The API reference matches the code, and what has been released is still there.
"""

import inspect
import re
import time
from dataclasses import fields, is_dataclass
from functools import cache

from twisted.internet.task import Clock
from twisted.trial.unittest import SynchronousTestCase

import twisted_webtransport as wt
from twisted_webtransport import error, testing
from twisted_webtransport._cli.arguments import parser
from twisted_webtransport._cli.options import Options

from ..support.processes import ROOT

MODULES = (wt, error, testing)
PUBLIC = {name: getattr(module, name) for module in MODULES for name in module.__all__}
PAGE = (ROOT / "docs/api.md").read_text()
HEADED = re.findall(r"(?ms)^### `(\w+)`\n(.*?)(?=^###? |\Z)", PAGE)
SECTIONS = dict(HEADED)
ERRORS = re.findall(
    r"(?ms)^( *)- `(\w+)(\(.*?\))?`:(.*?)(?=^ *- |\Z)",
    PAGE.partition("\n## Errors\n")[2].partition("\n## ")[0],
)
# Twisted calls these, and applications do not.
FOR_TWISTED = {
    *("isLeaf", "noisy", "render", "render_GET", "acceptableProtocols", "buildProtocol"),
    *("startFactory", "stopFactory", "serverConnectionForTLS"),
}
# Applications get these from the library, or subclass them.
NO_CONSTRUCTOR = {
    *("CloseInfo", "EchoSession", "Features", "Pair", "ServerCertificate", "SessionFactory"),
    *("SessionRequest", "SessionStatistics", "WebTransportSession", "WebTransportStream"),
}
MEMBER = r"`(\w+)(\([^`]*\))?`"


def entries(section):
    """The name of each member that begins a list item, with its parameters if it is a method."""
    heads = re.findall(r"(?m)^- ((?:`[^`]+`(?:, )?)+):", section)
    return [each for head in heads for each in re.findall(MEMBER, head)]


def parameters(thing):
    found = inspect.signature(thing).parameters.values()
    return [(each.name, each.kind, each.default) for each in found if each.name != "self"]


def written(text):
    """The parameters that text such as C{(a, *, b=1)} declares."""
    return parameters(
        eval(f"lambda {text[1:-1]}: None".replace("\n", ""), {"time": time, **PUBLIC})
    )


@cache
def samples():
    """An instance of each class that has attributes which only its constructor sets."""
    loop, clock, url = testing.Loopback(), Clock(), "https://localhost/"
    pair, certificate = loop.connect(), wt.ServerCertificate.development()
    made = [
        *(loop, loop.factory, loop.client(), pair, pair.server, pair.server.request, certificate),
        loop.run(pair.client.openBidirectionalStream()),
        wt.BrowserModuleResource(),
        wt.ForwardingSessionFactory(clock, pair.client.clientEndpoint()),
        wt.MetricsResource(loop.factory),
        wt.ProxySessionFactory(clock, url),
        wt.ReconnectingSessionService(loop.client(), url),
        wt.RedisRelay(clock, pair.client.clientEndpoint()),
        wt.SessionGroup(clock),
        wt.WebTransportResource(wt.EchoSession),
        wt.WebTransportService(loop.factory, [], certificate),
        error.ConnectFailed("dns", ""),
        error.DialectMismatch("", "", ""),
        error.IncompleteRead(2, 1),
        error.LimitExceeded("", ""),
        error.SessionClosed(),
        error.SessionRefused(403),
        error.StreamReset(0),
        error.StreamStopped(0),
    ]
    return {type(each): each for each in made}


def members(thing):
    """The public names that a class of ours defines, or sets on an instance."""
    if not inspect.isclass(thing):
        return set()
    names = set(vars(thing))
    if is_dataclass(thing):
        names |= {each.name for each in fields(thing)}
    if thing in samples():
        source = inspect.getsource(thing)
        names |= {each for each in vars(samples()[thing]) if f"self.{each}" in source}
    return {each for each in names if not each.startswith("_")} - FOR_TWISTED


class Reference(SynchronousTestCase):
    def test_names(self):
        """Each public name has one entry, and each entry is of a public name."""
        documented = [name for name, _ in HEADED] + [name for _, name, _, _ in ERRORS]
        self.assertEqual(sorted(documented), sorted(PUBLIC))

    def test_nothingLeaks(self):
        """What the public modules offer of ours is in C{__all__}, and other modules are private."""
        for module in MODULES:
            ours = {
                name
                for name, value in vars(module).items()
                if getattr(value, "__module__", "").startswith(wt.__name__) and name[0] != "_"
            }
            self.assertEqual(ours, set(module.__all__))
        package = ROOT / wt.__name__
        files = [*package.glob("*.py"), *package.glob("testing/*.py")]
        names = [each.stem for each in files] + [
            x.parent.name for x in package.glob("*/__init__.py")
        ]
        self.assertEqual({each for each in names if each[0] != "_"}, {"error", "testing"})

    def test_members(self):
        """Each member has one entry, under its own class or a base class, and no other has."""
        # The fields of Limits have a page of their own.
        for name in SECTIONS.keys() - {"Limits"}:
            thing = PUBLIC[name]
            bases = getattr(thing, "__mro__", ())[1:]
            inherited = {x for base in bases if base in PUBLIC.values() for x in members(base)}
            documented = sorted(member for member, _ in entries(SECTIONS[name]))
            self.assertEqual(documented, sorted(members(thing) - inherited), name)

    def test_methodSignatures(self):
        """Each method is shown with its real parameters and defaults, and no attribute is."""
        for name, section in SECTIONS.items():
            for member, text in entries(section):
                real = getattr(PUBLIC[name], member, None)
                isMethod = inspect.isfunction(real) or inspect.ismethod(real)
                expected = parameters(real) if isMethod else None
                self.assertEqual(written(text) if text else None, expected, f"{name}.{member}")

    def test_constructorSignatures(self):
        """So is each constructor and function. A table of arguments has them all."""
        for name in SECTIONS.keys() - NO_CONSTRUCTOR - {"Limits"}:
            found = re.search(rf"\A\n`{name}(\([^`]*\))`\n", SECTIONS[name])
            self.assertTrue(found, name)
            real = parameters(PUBLIC[name])
            self.assertEqual(written(found[1]), real, name)
            if cells := re.findall(r"(?m)^\| (`.*?) \|", SECTIONS[name]):
                listed = set(re.findall(r"\w+", " ".join(cells)))
                self.assertEqual(listed | {"reactor"}, {x[0] for x in real} | {"reactor"}, name)

    def test_errors(self):
        """Each error is listed under its base class, with its attributes."""
        parents = {-2: Exception}
        for indent, name, text, description in ERRORS:
            parents[len(indent)] = thing = PUBLIC[name]
            self.assertEqual(thing.__bases__, (parents[len(indent) - 2],), name)
            if text:
                self.assertEqual(written(text), parameters(thing), name)
            for member in members(thing):
                self.assertRegex(text + description, rf"[`( ]{member}[`=]", name)


# These only grow. Parameters with no name before them are the constructor's or function's.
RELEASED = {
    "ASGISite": ["(application, *, timeout=60, reactor=None)"],
    "BrowserModuleResource": [],
    "CloseInfo": ["code reason byPeer"],
    "EchoSession": [],
    "Features": [
        "datagrams unidirectionalStreams closeReason drain halfReset streamHeaders maxErrorCode"
    ],
    "ForwardingSessionFactory": ["(reactor, endpoint)"],
    "Limits": [],
    "Loopback": [
        "(sessions=None, *, clock=None, latency=0, certificate=None, http3=False, **options)",
        "connect(path='/', session=WebTransportSession, **options) client(**options)",
        "run(awaitable, *, within=1) flush() advance(seconds) clock factory",
    ],
    "MetricsResource": ["(factory) collect()"],
    "Pair": [
        "client server hold(*, toServer=True, toClient=True) release() starveCredit()",
        "restoreCredit() cut()",
    ],
    "ProxySessionFactory": ["(reactor, url, *, client=None)"],
    "ReconnectingSessionService": [
        "(client, url, session=WebTransportSession, *, retryPolicy=None, **options)",
        "whenConnected(failAfterFailures=None)",
    ],
    "RedisRelay": [
        "(reactor, endpoint, *, username=None, password=None, trustRoot=None, maxBuffer=16777216)",
        "whenConnected() close() outages messagesDropped datagramsDropped messagesMissed",
    ],
    "ServerCertificate": [
        "addFiles(certificate, privateKey=None, *, passphrase=None)",
        "fromFiles(certificate, privateKey=None, *, clientTrustRoot=None, keyLog=None)",
        "development(*, now=time.time, clientTrustRoot=None, keyLog=None) hash reload()",
    ],
    "SessionFactory": [
        "forSession(session, *, subprotocols=None, dialect=None) buildSession(request)",
        "session subprotocols dialect useAsyncio",
    ],
    "SessionGroup": [
        "(reactor, *, whenSlow='close', closeCode=1, slowBytes=262144, slowTimeout=30,",
        "maxBuffer=16777216, relay=None, name=None) add(session, stream=None) remove(session)",
        "sendMessage(data, *, exclude=None) sendDatagram(data, *, exclude=None)",
        "messagesDropped datagramsDropped membersClosed",
    ],
    "SessionRequest": [
        "authority path query args headers origin subprotocols peer host peerCertificate",
        "httpVersion webRequest responseStatus responseHeaders subprotocol dialect",
    ],
    "SessionStatistics": [
        "bytesSent bytesReceived streamsOpened streamsReceived streamsActive datagramsSent",
        "datagramsReceived datagramsDroppedOutgoing datagramsDroppedIncoming duration",
        "roundTripTime",
    ],
    "WebTransportClient": [
        "(reactor, *, trustRoot=None, certificateHashes=(), verify=True, clientCertificate=None,",
        "http3='off', endpointFactory=None, dialect='auto', fallbackDialect='draft-14',",
        "websocket=False, congestionControl='reno',",
        "limits=None, trace=None, keyLog=None) limits close()",
        "connect(url, session=WebTransportSession, *, origin=None, headers=None, subprotocols=())",
    ],
    "WebTransportResource": ["(factory)"],
    "WebTransportServerFactory": [
        "(sessions=None, *, site=None, allowedOrigins=(), dialect='auto', limits=None,",
        "websocket=False, trustedProxies=(), congestionControl='reno',",
        "fallbackDialect='draft-14', reactor=None, trace=None) openSessions drain()",
    ],
    "WebTransportService": [
        "(factory, endpoints, certificate=None, *, http3=False) factory certificate addresses",
        "privilegedStartService() startService() stopService()",
    ],
    "WebTransportSession": [
        "sessionStarted() bidirectionalStreamReceived(stream) unidirectionalStreamReceived(stream)",
        "datagramReceived(data) sessionDraining() sessionEnded(reason)",
        "openBidirectionalStream(*, priority=0, headers=None) acceptBidirectionalStream()",
        "openUnidirectionalStream(*, priority=0) acceptUnidirectionalStream()",
        "clientEndpoint() serverEndpoint() sendDatagram(data) receiveDatagram() drain()",
        "whenDraining() close(code=0, reason='') abort() whenClosed() statistics()",
        "exportKeyingMaterial(label, length, context=b'') request factory subprotocol",
        "httpVersion dialect dialectReason features maxDatagramSize useAsyncio",
    ],
    "WebTransportStream": [
        "read(maxBytes=65536) readExactly(size) readAll(maxBytes) write(data) finish()",
        "whenFinished() reset(code=0) stop(code=0) runProtocol(protocol) priority readable",
        "writable session requestHeaders respond(status=200, headers=None) whenAnswered()",
    ],
    "connect": ["(reactor, url, session=WebTransportSession, **options)"],
    "loadClientCertificate": ["(certificate, privateKey=None, *, passphrase=None)"],
    "loadTrustRoot": ["(path)"],
    "ConnectFailed": ["step timedOut"],
    "DialectMismatch": ["likely"],
    "IncompleteRead": ["expected available"],
    "LimitExceeded": ["limit"],
    "SessionClosed": ["code reason byPeer"],
    "SessionRefused": ["(status, headers=None) status headers"],
    "StreamReset": ["code"],
    "StreamStopped": ["code"],
    **dict.fromkeys(("CertificateError", "FlowControlViolation", "MalformedCapsule"), ()),
    **dict.fromkeys(("NotSupported", "ProtocolViolation", "ReadLimitExceeded"), ()),
    **dict.fromkeys(("SessionAborted", "SessionEnded", "StreamError"), ()),
    **dict.fromkeys(("StreamStateViolation", "WebTransportError"), ()),
}
RELEASED_SERVER_OPTIONS = """
    -p --port -i --interface --listen -c --certificate -k --privkey --client-ca --http3 --route
    --forward --proxy --proxy-ca --proxy-dialect --proxy-http3 --path --allow-origin --dialect
    --fallback-dialect --route-dialect --metrics --trace --keylog --max-connections
    --max-connections-per-address --max-sessions --max-streams --stream-window
    --max-stream-window --session-window --write-buffer --max-datagram-size --datagram-buffer
    --max-header-size --max-capsule-size --max-early-bytes --connection-buffer
    --max-wasted-frames --handshake-timeout --accept-timeout --close-timeout --idle-timeout
    --drain-timeout --websocket --listen-plain --trusted-proxy --passphrase-file --workers
    --worker-timeout --cert --key --site --wsgi --asgi --health --log-json --max-body-size
    --congestion-control
"""
RELEASED_CLIENT_OPTIONS = """
    --check --datagrams --wait --cacert --cert-hash -k --insecure --cert --key --origin -H
    --header --subprotocol --dialect --http3 --http3-only --timeout --trace --keylog -s --silent
    --version --help --websocket --congestion-control
"""


class Released(SynchronousTestCase):
    def assertStillTakes(self, thing, text):
        """Old parameters keep their defaults and positions, and new ones are optional."""
        old, new = written(text), parameters(thing)
        positional = [each for each in old if each[1] is inspect.Parameter.POSITIONAL_OR_KEYWORD]
        self.assertEqual(new[: len(positional)], positional, thing)
        self.assertEqual([each for each in old if each not in new], [], thing)
        required = [x for x in new if x not in old and x[2] is inspect.Parameter.empty]
        self.assertEqual(required, [], thing)

    def test_api(self):
        """Each released name, member and argument is still there."""
        for name, lines in RELEASED.items():
            thing = PUBLIC[name]
            for member, text in re.findall(r"(\w*)(\((?:\(\)|[^()])*\))?", " ".join(lines)):
                if member:
                    self.assertIn(member, members(thing), name)
                if text:
                    self.assertStillTakes(getattr(thing, member) if member else thing, text)

    def test_options(self):
        """Each released option of the two commands is still there."""
        options = Options()
        server = {f"--{each.rstrip('=')}" for each in options.longOpt}
        server |= {f"-{each}" for each in options.shortOpt}
        client = set(re.findall(r"--?\w[\w-]*", parser().format_help()))
        self.assertEqual(set(RELEASED_SERVER_OPTIONS.split()) - server, set())
        self.assertEqual(set(RELEASED_CLIENT_OPTIONS.split()) - client, set())
