"""
What must hold when nothing moves any more.
"""

from twisted_webtransport import error

from .ends import ALPHABETS, CLIENT, EOF, SERVER, ProtocolEnd
from .memory import STREAM_COST, payloadHeld, streamsHeld

# HTTP/2's REFUSED_STREAM.
_REFUSAL = "reset with code 7"


def isOver(exchange):
    """Whether both applications have seen the end of it."""
    return all(flow.outcome is not None for flow in exchange.flows.values())


def isProtocol(world, exchange, side):
    service = world.route == "forward" and side == SERVER
    return service or isinstance(exchange.ends[side], ProtocolEnd)


def isRefused(exchange, back):
    """An opener that has hung up reads no code, so then it shows as a stream that never arrived."""
    unheard = back.hungUp and exchange.ends[back.side] is None
    # A protocol has the code only in its reason's text.
    return unheard or str(back.outcome).rstrip(".").endswith(_REFUSAL)


def isSpared(world, exchange, flow):
    """Whether nothing that was done to the other direction may end this one."""
    if exchange.ends[flow.side] is None:
        return False
    if (back := exchange.flows.get(1 - flow.side)) is None:
        return True
    halfReset = exchange.user.sessions[CLIENT].features.halfReset
    stoppedEarly = back.stopped and not back.hungUp
    if not halfReset:
        if world.setting.budgeted and isRefused(exchange, back):
            # The limit is the connection's, so a full budget can only refuse the stream.
            return False
        return not (back.reset or stoppedEarly)
    # A protocol has one connection, which fails when its read or its write does.
    if isProtocol(world, exchange, flow.side) and back.reset:
        return False
    return not (isProtocol(world, exchange, 1 - flow.side) and stoppedEarly and back.written)


def isCarried(world, exchange, flow):
    """Whether its session lasted long enough, or a close said that it had."""
    user, side = exchange.user, flow.side
    if world.route == "forward" and not (user.untouched or flow.finished):
        # The service's connection is reset, as that is TCP's only way to say so.
        return False
    if not (user.broken or user.closing[1 - side]):
        return True
    # A proxy vouches for itself alone, and a protocol hears of a failure before its data.
    return (
        user.closed[side] is True
        and world.route == "direct"
        and not isProtocol(world, exchange, 1 - side)
        and (world.carrier.crossedCloses or not user.closing[1 - side])
    )


def isOwed(world, exchange, flow):
    intact = not (flow.reset or flow.stopped)
    return intact and isSpared(world, exchange, flow) and isCarried(world, exchange, flow)


def isComplete(flow):
    return flow.received == flow.written and (flow.outcome is EOF or not flow.finished)


def checkBystanders(world):
    for user in world.everyone:
        if user.untouched and any(user.ended):
            world.fault(f"a bystander was ended: {user}")


def checkCredit(world, user, side):
    """Parked readers hold up nobody else until they hold a whole session window."""
    flows = [(x, x.flows[side]) for x in user.exchanges if side in x.flows]
    parked = [f for x, f in flows if (end := x.ends[1 - side]) and end.parked]
    if sum(each.written - each.received for each in parked) >= world.limits.sessionWindow:
        return
    # A relay may be waiting for a place, which parked streams can hold.
    if world.route != "direct" and len(flows) > world.limits.maxStreams:
        return
    for exchange, flow in flows:
        gathers = exchange.habits[1 - side].reads in ("all", "exactly") and not flow.finished
        moving = not (gathers or flow in parked) and isOwed(world, exchange, flow)
        if moving and flow.received < flow.written:
            world.fault(f"a reader lacks bytes, with credit to spare: {flow}")


def checkMemory(world, name, sessions, connections, writers):
    """What C{readAll} and C{readExactly} gather is the application's own."""
    alphabet = b"".join(ALPHABETS[side] for side in writers)
    gathered = sum(
        flow.written - flow.received
        for exchange in world.exchanges
        for side, flow in exchange.flows.items()
        if side in writers and exchange.habits[1 - side].reads in ("all", "exactly")
    )
    held = payloadHeld(sessions, alphabet) - gathered + STREAM_COST * streamsHeld(sessions)
    if held > connections * world.limits.connectionBuffer:
        world.fault(f"{name} holds {held} bytes for {connections} connections")


def checkReplies(world):
    """Where the server has only answered, a full budget lets each session owe one more reply."""
    if world.route == "forward":
        # What the service sends is held back by its socket.
        return
    if world.carrier.spareBudget:
        # These replies do not fill it, as it counts only the start of each large write.
        return
    sessions = world.net.origin.factory.openSessions
    largest = max(each.flows[SERVER].written for each in world.exchanges)
    connections = len({each.request.peer for each in sessions})
    most = connections * world.limits.connectionBuffer + len(sessions) * largest
    if (held := payloadHeld(sessions, ALPHABETS[SERVER])) > most:
        world.fault(f"the server holds {held} bytes of replies for {connections} connections")


def checkWindows(world, user, side):
    """Where a window cannot grow, no more than that has arrived unread on each stream."""
    flows = [x.flows[1 - side] for x in user.exchanges if 1 - side in x.flows]
    plain = all(
        x.habits[side].reads not in ("all", "exactly") and not isProtocol(world, x, side)
        for x in user.exchanges
    )
    if plain and not any(each.stopped or each.reset for each in flows):
        window = world.limits.maxStreamWindow
        most = sum(min(each.written, each.received + window) for each in flows)
        if (session := user.sessions[side]) and session.statistics().bytesReceived > most:
            world.fault(f"{user} was sent more than its windows hold")


def checkAtRest(world):
    """Readers may be parked, and streams unfinished."""
    checkBystanders(world)
    for exchange in world.exchanges:
        for flow in exchange.flows.values():
            if flow.outcome is not None:
                checkReset(world, exchange, flow)
    untouched = [each for each in world.everyone if each.untouched]
    if not world.setting.budgeted:
        for user in untouched:
            for side in (CLIENT, SERVER):
                checkCredit(world, user, side)
                checkWindows(world, user, side)
        return
    front, origin = (each.factory.openSessions for each in (world.front, world.net.origin))
    near, far = (len({each.request.peer for each in x}) for x in (front, origin))
    checkMemory(world, "the server", origin, far, [CLIENT])
    if world.route == "proxy":
        checkMemory(world, "the proxy", front, near + far, [CLIENT, SERVER])
    for host in world.hosts.values():
        sessions = [each.sessions[CLIENT] for each in untouched if each.host is host]
        checkMemory(world, "a client", sessions, len(host.links), [SERVER])


def checkFlow(world, exchange, flow):
    reader = exchange.ends[1 - flow.side]
    if reader and flow.outcome is None:
        world.fault(f"a read still waits: {flow} of {exchange.user}")
    elif isOwed(world, exchange, flow) and not isComplete(flow):
        world.fault(f"bytes or their end were lost: {flow} of {exchange.user}")
    checkReset(world, exchange, flow)


def checkReset(world, exchange, flow):
    if (
        flow.received < flow.sentBeforeReset
        and not (flow.stopped or world.carrier.udp or world.route == "forward")
        and exchange.habits[1 - flow.side].reads not in ("all", "exactly")
        and exchange.user.untouched
        and isSpared(world, exchange, flow)
    ):
        world.fault(f"a reset overtook what was sent before it: {flow}")


def checkEnding(world, user):
    for side, session in enumerate(user.sessions):
        if session is None:
            continue
        if user.untouched:
            if active := session.statistics().streamsActive:
                world.fault(f"{active} streams are still active on side {side} of {user}")
        elif user.ended[side] is None:
            world.fault(f"side {side} of {user} never ended")
        elif user.closing[side] and not (user.broken or user.closing[1 - side]):
            ends = [each for each in user.ended if each is not None]
            clean = all(isinstance(each, error.SessionClosed) for each in ends)
            if user.closed[side] is not True or not clean:
                world.fault(f"a close to a peer that was reading failed: {user}")


def checkAtEnd(world, users):
    """Every reader is reading, and every stream has been finished."""
    checkBystanders(world)
    for user in users:
        for exchange in user.exchanges:
            for flow in exchange.flows.values():
                checkFlow(world, exchange, flow)
        checkEnding(world, user)
    for user, what in world.waiting.values():
        if user in users:
            world.fault(f"{what} still waits, for {user}")
