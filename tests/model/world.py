"""
Running a program.
"""

from collections import Counter

from twisted.python.failure import Failure
from twisted.web.http_headers import Headers

from twisted_webtransport import Limits, SessionFactory, WebTransportSession, error

from . import pages, rules
from .ends import ALPHABETS, CLIENT, SERVER, TAG, Exchange, ProtocolEnd, StreamEnd
from .network import Host, Network
from .programs import Habit

# Longer than any round trip, and shorter than any timeout.
QUIET = 3
HOLD = 1.5
URL = "https://localhost/"


def limitsFor(name, carrier):
    if name == "default":
        return Limits()
    if name == "tight":
        window = max(8192, carrier.leastWindow)
        return Limits(streamWindow=window, writeBuffer=window // 4, connectionBuffer=16 * window)
    if name == "shared":
        window = max(16384, carrier.leastWindow)
        modest = {"maxStreams": 12, "maxEarlyBytes": window, "maxDatagramSize": 1000}
        return Limits(streamWindow=window, writeBuffer=4096, connectionBuffer=16 * window, **modest)
    window = carrier.leastWindow
    sizes = {"streamWindow": window, "maxStreamWindow": window, "sessionWindow": 3 * window}
    if name == "tiny":
        return Limits(**sizes, maxStreams=2, writeBuffer=window)
    if name == "small":
        return Limits(**sizes, maxStreams=6)
    return Limits(maxHeaderSize=2048, maxWastedFrames=30)


class Session(WebTransportSession):
    def __init__(self, world, user, side):
        self.world, self.user, self.side = world, user, side

    def sessionStarted(self):
        self.user.sessions[self.side] = self

    def sessionEnded(self, reason):
        self.user.ended[self.side] = reason.value

    def datagramReceived(self, data):
        if data != b"%d" % self.user.number:
            self.world.fault(f"{self.user} got the datagram {data!r}")

    def bidirectionalStreamReceived(self, stream):
        # Its tag comes too late to choose by, so the latest open in the program decides.
        if stream.writable and self.user.protocols[self.side]:
            stream.runProtocol(ProtocolEnd(self.world))
        else:
            StreamEnd(self.world, stream).read()

    unidirectionalStreamReceived = bidirectionalStreamReceived


class Application(SessionFactory):
    def __init__(self, world):
        self.world = world

    def buildSession(self, request):
        if "user" not in request.args:
            return WebTransportSession()
        return Session(self.world, self.world.everyone[int(request.args["user"][0])], SERVER)


class User:
    """
    One session. Its lists are by side.

    @ivar closed: What each side's C{close} came to: C{True} or an exception.
    @ivar broken: Whether the program cut or aborted it, or left a close to time out.
    @ivar hurried: Whether its readers may no longer park.
    """

    def __init__(self, number, host):
        self.number, self.host, self.exchanges = number, host, []
        self.sessions, self.ended, self.closed = [None, None], [None, None], [None, None]
        self.closing, self.protocols, self.unaccounted = [False, False], [False, False], [0, 0]
        self.broken = self.hurried = False

    def __repr__(self):
        return f"user {self.number} (ended {self.ended}, closed {self.closed})"

    @property
    def untouched(self):
        return not (self.broken or any(self.closing))

    @property
    def ends(self):
        return [end for exchange in self.exchanges for end in exchange.ends if end]

    def allSent(self, side):
        session = self.sessions[side]
        return session and session.statistics().bytesSent == self.unaccounted[side]

    def disturb(self):
        """What happens once it is over excuses nothing."""
        for side, session in enumerate(self.sessions):
            waits = self.closing[side] and self.closed[side] is None
            self.broken |= bool(session) and (waits or self.ended[side] is None)

    def wake(self):
        self.hurried = True
        for end in self.ends:
            end.wake()


class World:
    """
    @ivar users: The latest session in each of the program's places.
    @ivar waiting: For each Deferred that has not fired, its user and what it is.
    """

    def __init__(self, program, route, carrier):
        self.program, self.route, self.carrier = program, route, carrier
        self.setting = setting = program.setting
        self.limits = limits = limitsFor(setting.limits, carrier)
        self.unit = 16384 if setting.limits in ("default", "strict") else limits.streamWindow
        self.sip = limits.streamWindow // 8
        self.net = Network(
            route, carrier, limits, setting, Application(self), lambda: ProtocolEnd(self)
        )
        self.clock, self.front = self.net.clock, self.net.front
        self.hosts, self.heldAt, self.users, self.waiting = {}, {}, {}, {}
        self.everyone, self.exchanges, self.faults = [], [], []
        self.tally = Counter()
        self.ending = False
        self.step = self.stranger = None

    def run(self):
        for step, (name, *arguments) in enumerate(self.program.steps):
            self.step = step
            getattr(self, name)(*arguments)
            self.raiseFaults()
        self.step = "the end"
        self.rest()
        self.ending = True
        for user in self.everyone:
            user.wake()
            for end in user.ends:
                end.finish()
        self.settle()
        # A session that has yet to time out keeps its places in a shared limit.
        if not (self.carrier.sharedStreamLimit and any(each.broken for each in self.everyone)):
            rules.checkAtEnd(self, [each for each in self.everyone if each.untouched])
        # Long enough for every timeout.
        self.wait(3 * self.limits.idleTimeout)
        self.settle()
        rules.checkAtEnd(self, self.everyone)
        self.raiseFaults()

    def fault(self, text):
        self.faults.append(f"at step {self.step}, {self.clock.seconds():.3f} s: {text}")

    def raiseFaults(self):
        if self.faults:
            raise AssertionError("\n".join(self.faults[:8]))

    def later(self, delay, call):
        def due():
            self.tally["timers"] -= 1
            call()

        if delay:
            self.tally["timers"] += 1
            self.clock.callLater(delay, due)
        else:
            call()

    def watch(self, deferred, user, *what):
        """Its result, or the exception that it fails with."""

        def fired(result):
            del self.waiting[key]
            self.tally["fired"] += 1
            if not isinstance(result, Failure):
                return result
            if not result.check(error.WebTransportError):
                self.fault(f"{what} failed with {result.value!r}")
            return result.value

        self.waiting[key := object()] = (user, what)
        return deferred.addBoth(fired)

    def settle(self):
        """Let time pass until nothing moves."""
        before = None
        for _ in range(1000):
            flows = [flow for each in self.exchanges for flow in each.flows.values()]
            now = self.tally["fired"], [(each.received, each.outcome) for each in flows]
            busy = self.tally["timers"] or any(each.busy for each in self.net.sockets)
            if now == before and not busy:
                return
            before = None if busy else now
            self.wait(QUIET)
        self.fault("it never comes to rest")

    def sideOf(self, side):
        """A TCP service can neither open a stream nor end a session."""
        return CLIENT if self.route == "forward" else side

    def breakHost(self, host):
        self.hosts = {key: each for key, each in self.hosts.items() if each is not host}
        for user in self.everyone:
            if user.host is host:
                user.disturb()

    # The steps.

    def wait(self, seconds):
        self.front.advance(seconds)

    def rest(self):
        self.settle()
        rules.checkAtRest(self)

    def join(self, place):
        key = self.setting.hosts[place]
        if key not in self.hosts:
            rate = None if key else self.setting.rate
            self.hosts[key] = Host(self.net, self.front, self.setting.latency, rate)
        user = self.users[place] = User(len(self.everyone), self.hosts[key])
        self.everyone.append(user)
        try:
            user.host.open(f"/?user={user.number}", lambda: Session(self, user, CLIENT))
        except (error.ConnectFailed, error.SessionRefused) as reason:
            user.broken = True
            # A full budget may refuse it, and a slow link may be full of others' bytes.
            if not self.setting.budgeted and not getattr(reason, "timedOut", False):
                self.fault(f"{user} could not connect: {reason!r}")

    def open(self, place, side, unidirectional, count, opener, acceptor):
        user, side = self.users[place], self.sideOf(side)
        if (session := user.sessions[side]) is None:
            return []
        unidirectional = self.isUnidirectional(session, unidirectional)
        user.protocols[1 - side] = acceptor.protocol
        habits = {side: opener, 1 - side: acceptor}
        start = len(self.exchanges)
        for number in range(start, start + count):
            exchange = Exchange(number, user, side, unidirectional, habits)
            self.exchanges.append(exchange)
            user.exchanges.append(exchange)
            one = session.openUnidirectionalStream
            opening = one() if unidirectional else session.openBidirectionalStream()
            self.watch(opening, user, "an open", number).addCallback(self.opened, exchange)
        return self.exchanges[start:]

    def isUnidirectional(self, session, wanted):
        return wanted and session.features.unidirectionalStreams and self.route != "forward"

    def opened(self, stream, exchange):
        side = exchange.opener
        if isinstance(stream, Exception):
            if exchange.user.untouched:
                self.fault(f"an open by {exchange.user} failed with {stream!r}")
        elif exchange.habits[side].protocol and not exchange.unidirectional:
            end = ProtocolEnd(self)
            end.connectionMade = lambda: end.begin(exchange, side)
            self.watch(stream.runProtocol(end), exchange.user, "a protocol", exchange.flows[side])
        else:
            end = StreamEnd(self, stream)
            end.begin(exchange, side)
            end.read()

    def tell(self, place, index, action, *arguments):
        if ends := self.users[place].ends:
            getattr(ends[index % len(ends)], action)(*arguments)

    def write(self, place, index, units):
        self.tell(place, index, "write", int(units * self.unit) + 1)

    def datagram(self, place, side):
        user = self.users[place]
        if (session := user.sessions[side]) and session.features.datagrams:
            session.sendDatagram(b"%d" % user.number)

    def hold(self, place, toServer, toClient):
        def release():
            for link in links if host in self.hosts.values() else ():
                link.hold(toServer=False, toClient=False)

        host, now = self.users[place].host, self.clock.seconds()
        # Holds that ran together would be an outage, which may end a session.
        if host in self.hosts.values() and now >= self.heldAt.get(host, -99) + 4 * HOLD:
            self.heldAt[host], links = now, list(host.links)
            for link in links:
                link.hold(toServer=toServer, toClient=toClient)
            self.later(HOLD, release)

    def silence(self, place):
        """The link goes dead, and nobody is told."""
        self.breakHost(host := self.users[place].host)
        for link in host.links:
            link.hold()

    def cut(self, place):
        self.breakHost(host := self.users[place].host)
        for link in host.links:
            link.cut()

    def cutUpstream(self):
        if self.net.pool and self.net.pool.links:
            for user in self.everyone:
                user.disturb()
            for link in list(self.net.pool.links):
                link.cut()

    def abort(self, place, side):
        user = self.users[place]
        if session := user.sessions[self.sideOf(side)]:
            user.disturb()
            session.abort()

    def close(self, place, side, reading):
        """Unless the peer is C{reading}, the close may time out."""

        def closed(result):
            user.closed[side] = result or True

        user, side = self.users[place], self.sideOf(side)
        if (session := user.sessions[side]) and not (user.closing[side] or user.ended[side]):
            if reading:
                user.wake()
            else:
                user.broken = True
            user.closing[side] = True
            self.watch(session.close(), user, "a close").addCallback(closed)

    def fill(self, place, side, unidirectional):
        """Every place in the stream limit that is free can be taken at once."""
        user, side = self.users[place], self.sideOf(side)
        user.wake()
        self.settle()
        user.hurried = False
        unidirectional = self.isUnidirectional(user.sessions[side], unidirectional)
        kind = (side, unidirectional)
        mine = [x for x in user.exchanges if (x.opener, x.unidirectional) == kind]
        free = self.limits.maxStreams - sum(not rules.isOver(each) for each in mine)
        fresh = self.open(place, side, unidirectional, free, *[Habit(then="keep")] * 2)
        if (opened := sum(bool(each.ends[side]) for each in fresh)) < free:
            self.fault(f"{opened} streams opened at once, with {free} places free")
        self.settle()
        if (arrived := sum(each.flows[side].received == TAG for each in fresh)) < free:
            self.fault(f"{arrived} streams arrived, with {free} places free")
        for end in (end for each in fresh for end in each.ends if end):
            end.finish()
        self.settle()

    def checkReplies(self):
        rules.checkReplies(self)

    def browse(self, count, cut):
        """The pages whose numbers are in C{cut} break off."""
        pages.browse(self, ["/cut" if number in cut else "/" for number in range(count)])

    def strangerConnects(self, **options):
        """A session from a client that does not know our limits, or why there is none."""
        self.stranger = self.stranger or Host(self.net, self.front, 0, limits=Limits())
        connecting = self.watch(self.stranger.client.connect(URL, **options), None, "a connect")
        return self.front.run(connecting, within=100)

    def largeHeaders(self, short):
        """They fit the first hop, or nearly, but may not once a proxy has added to them."""
        padding = "x" * (self.limits.maxHeaderSize - short)
        session = self.strangerConnects(headers=Headers({"cookie": [padding]}))
        if not isinstance(session, Exception):
            session.close()

    def manySessions(self, count):
        """Nobody reads what they send. Each may be refused, but none is ended."""
        sessions, ended = [], []
        for _ in range(count if self.route == "direct" and not self.carrier.udp else 0):
            if not isinstance(session := self.strangerConnects(), Exception):
                sessions.append(session)
                session.whenClosed().addBoth(ended.append)
                for _ in range(16):
                    opening = session.openBidirectionalStream()
                    opening.addCallbacks(lambda x: x.write(ALPHABETS[CLIENT] * 500), lambda _: None)
        self.rest()
        if ended:
            self.fault(f"a session within its limits was ended: {ended[0]!r}")
        for session in sessions:
            session.abort()

    def aborts(self, count, useful):
        """Sessions that are aborted. Among as many that are C{useful}, their connection lasts."""
        if useful and self.route != "direct":
            return
        self.stranger = None
        first = self.strangerConnects()
        # On QUIC each takes a connection of its own, so more would show nothing new.
        for _ in range(2 if self.carrier.udp else count):
            if not isinstance(session := self.strangerConnects(), Exception):
                session.abort()
            if useful and not isinstance(session := self.strangerConnects(), Exception):
                self.front.run(self.watch(session.close(), None, "a close"), within=100)
        if not isinstance(first, Exception):
            first.close()
            ended = self.front.run(self.watch(first.whenClosed(), None, "an end"), within=100)
            if useful and isinstance(ended, Exception):
                self.fault(f"a connection that did useful work was ended: {ended!r}")
