"""
Random programs. One depends on its seed alone, and not on where it runs.

Each mixes random steps with a theme: steps that seldom meet by chance.
"""

import random
from typing import NamedTuple

from .ends import CLIENT, SERVER


class Habit(NamedTuple):
    """
    What one end does with a new stream.

    @ivar writes: How much, in units: a stream's window, or 16 KiB on default limits.
    @ivar then: "finish", "reset", "keep", "stop first", or "hang up" to finish and then stop.
    @ivar reads: "eagerly", "slowly", "all", "exactly", or "parked" until it is woken.
    """

    writes: float = 0
    then: str = "finish"
    reads: str = "eagerly"
    writeAfter: float = 0
    endAfter: float = 0
    protocol: bool = False
    acknowledges: bool = False

    def __repr__(self):
        unusual = (f"{k}={v!r}" for k, v in self._asdict().items() if v != self._field_defaults[k])
        return f"Habit({', '.join(unusual)})"


class Setting(NamedTuple):
    """
    @ivar limits: "tiny", "small" or "default"; "tight" for a small C{connectionBuffer}, and
        "shared" for one that several sessions fit; "strict" for few wasted frames, and a site.
    @ivar hosts: For each user, which client it shares.
    @ivar rate: Bytes a second on the first host's TCP links.
    @ivar farLatency: From a proxy to its origin, or a forwarder to its service.
    """

    limits: str
    hosts: tuple
    latency: float
    farLatency: float
    rate: int | None

    @property
    def budgeted(self):
        """Whether C{connectionBuffer} is small enough to hold anything back."""
        return self.limits in ("tight", "shared")


class Program(NamedTuple):
    """Each step is the name of a method of the world, and its arguments."""

    theme: str
    setting: Setting
    steps: list

    def __str__(self):
        steps = (f"{i:4} {name}{tuple(rest)}" for i, (name, *rest) in enumerate(self.steps))
        return "\n".join([f"{self.theme}: {self.setting}", *steps])


class Author(random.Random):
    users = 3

    def pick(self, *choices):
        return self.choice(choices)

    def side(self):
        return self.pick(CLIENT, SERVER)

    def habit(self):
        return Habit(
            writes=self.pick(0, 0.01, 0.3, 0.5, 1, 2.5),
            then=self.pick("finish", "finish", "keep", "keep", "reset", "hang up", "stop first"),
            reads=self.pick("eagerly", "eagerly", "slowly", "parked", "all", "exactly"),
            writeAfter=self.pick(0, 0, 0.05),
            endAfter=self.pick(0, 0, 0.001, 0.3),
            protocol=self.random() < 0.2,
            acknowledges=self.random() < 0.2,
        )

    def anything(self, count, endings=True):
        for _ in range(count):
            user, roll = self.randrange(self.users), self.random()
            if roll < 0.3:
                yield "open", user, self.side(), self.random() < 0.4, 1, self.habit(), self.habit()
            elif roll < 0.45:
                yield "write", user, self.randrange(99), self.pick(0.01, 0.3, 0.5, 1, 2.5)
            elif roll < 0.62:
                action = self.pick("finish", "finish", "reset", "stop", "hangUp", "wake")
                yield "tell", user, self.randrange(99), action
            elif roll < 0.66:
                yield "datagram", user, self.side()
            elif roll < 0.72:
                yield "hold", user, *self.pick((True, False), (False, True), (True, True))
            elif roll < 0.92 or not endings:
                yield "wait", self.pick(0, 0.001, 0.01, 0.05, 0.3, 1)
            else:
                yield from self.ending(user)

    def ending(self, user):
        side, roll = self.side(), self.random()
        if roll < 0.6:
            yield "close", user, side, self.random() < 0.85
            yield "wait", self.pick(0, 0.001, 0.02, 0.1)
            yield self.pick(("cut", user), ("close", user, 1 - side, True), *[("wait", 1)] * 3)
        else:
            others = ("cut", user), ("silence", user), ("cutUpstream",)
            yield self.pick(("abort", user, side), ("abort", user, side), *others)
        yield "join", user

    # The themes.

    def mixture(self):
        yield from self.anything(70)

    def slots(self):
        """Streams end in every way, and then as many are opened as the limit allows."""
        side, one = self.side(), self.random() < 0.5
        ways = [
            (Habit(0.01), Habit()),
            (Habit(0.01, "reset", endAfter=0.5), Habit(reads=self.pick("all", "exactly"))),
            (Habit(0.01), Habit(reads="exactly")),
            (Habit(0.01, "keep"), Habit(then="stop first")),
        ]
        most = 1 if self.limits == "small" else 12
        for opener, acceptor in self.sample(ways, len(ways)):
            yield "open", 0, side, one, self.randint(1, most), opener, acceptor
            yield ("fill", 0, side, one) if most == 1 else ("wait", 1)
        yield "fill", 0, side, one

    def credit(self):
        """Parked streams take all the credit that was granted, but less than a window."""
        for user, side in enumerate((CLIENT, SERVER)):
            yield "open", user, side, True, 1, Habit(self.uniform(0.8, 1.3)), Habit()
            yield ("rest",)
            parked = Habit(0.8, "keep", writeAfter=1.5), Habit(reads="parked")
            yield "open", user, side, True, 3, *parked
            yield ("rest",)
            yield "open", user, side, True, 1, Habit(0.3), Habit()
            yield ("rest",)

    def closes(self):
        """Closes with a slow reader, a late write, a pending connect, a cut and each other."""
        side = self.side()
        yield "open", 0, side, False, 1, Habit(self.uniform(18, 20)), Habit(reads="slowly")
        yield "close", 0, side, True
        yield "open", 1, self.side(), False, 1, Habit(2.5, "keep", protocol=True), Habit()
        yield "close", 1, self.steps[-1][2], True
        yield "write", 1, 0, 0.01
        for habit in (Habit(0.3), Habit(0.3, "stop first"), Habit(0.3, "hang up")):
            yield "open", 2, CLIENT, False, 1, habit, Habit()
        yield "wait", self.pick(0, 0.001)
        yield "close", 2, CLIENT, True
        yield ("rest",)
        for user, side in enumerate((CLIENT, SERVER)):
            yield "join", 2 * user
            yield "open", 2 * user, side, False, 1, Habit(0.5), Habit()
            yield "hold", 2 * user, True, True
            yield "close", 2 * user, side, True
            yield "wait", 0.5
            yield "cut", 2 * user
        yield "join", 0
        yield "open", 0, CLIENT, False, 1, *[Habit(then="keep")] * 2
        yield ("rest",)
        yield "hold", 0, True, True
        for side in (CLIENT, SERVER):
            yield "write", 0, side, 0.3
            yield "close", 0, side, True
        yield "wait", 3
        yield "join", 0

    def slowLink(self):
        """What was written takes longer than C{closeTimeout} to cross the link."""
        for side, patience in ((CLIENT, 30), (SERVER, 30), (self.side(), self.pick(2, 11))):
            yield "open", 0, side, False, 1, Habit(self.uniform(3, 4)), Habit()
            yield "wait", self.pick(0, 0.3)
            yield "close", 0, side, True
            yield "wait", patience
            yield "cut", 0
            yield "join", 0

    def order(self):
        """Resets and stops that follow data which the next hop is not ready for."""
        for user, side in enumerate((CLIENT, SERVER)):
            resets = Habit(self.uniform(1.2, 1.8), "reset", endAfter=2)
            yield "open", user, side, False, 1, resets, Habit(then="keep", reads="parked")
        yield ("rest",)
        for user in (0, 1):
            yield "tell", user, 1 - user, "wake"
        for side in (CLIENT, SERVER):
            sender = Habit(self.uniform(2, 4), "hang up", protocol=self.random() < 0.5)
            store = Habit(then="keep", protocol=True, acknowledges=True)
            yield "open", 2, side, False, 1, sender, store
        yield ("rest",)

    def crowd(self):
        """Everybody sends more than C{connectionBuffer} to readers that are parked."""
        for user in range(self.users):
            side = CLIENT if user < 2 and self.random() < 0.7 else self.side()
            yield "open", user, side, False, 12, Habit(1.1), Habit(reads="parked")
        yield ("rest",)

    def replies(self):
        """Small requests draw more than C{connectionBuffer} of replies, which nobody reads."""
        asks, answers = Habit(0.01, reads="parked"), Habit(self.uniform(4, 5), protocol=True)
        for user in (0, 1):
            yield "open", user, CLIENT, False, 8, asks, answers
        yield ("rest",)
        yield ("checkReplies",)

    def hundreds(self):
        """The streams themselves cost more than C{connectionBuffer}."""
        for user, one in ((0, False), (0, True), (1, False)):
            yield "open", user, CLIENT, one, 70, Habit(then="keep"), Habit(then="keep")
        yield "manySessions", 10

    def neighbours(self):
        """Somebody else sends large headers, aborts many sessions and fetches many pages."""
        yield from self.anything(8, endings=False)
        for short in range(self.randint(150, 200), 520, 70):
            yield "largeHeaders", short
        yield "aborts", 45, False
        yield "aborts", 40, True
        yield "browse", 45, self.sample(range(45), 3)


THEMES = (
    (Author.mixture, "tiny"),
    (Author.slots, "small"),
    (Author.credit, "small"),
    (Author.closes, "small"),
    (Author.slowLink, "default"),
    (Author.order, "small"),
    (Author.crowd, "tight"),
    (Author.crowd, "shared"),
    (Author.hundreds, "tight"),
    (Author.neighbours, "strict"),
    (Author.slots, "default"),
    (Author.mixture, None),
    (Author.replies, "shared"),
)


def write(seed):
    """Consecutive seeds take the themes in turn."""
    author = Author(seed)
    theme, limits = THEMES[seed % len(THEMES)]
    author.limits = limits or author.pick("small", "default", "tight", "shared")
    setting = Setting(
        limits=author.limits,
        hosts=(0, 1, 1) if theme is Author.slowLink else (0, 0, 1),
        latency=author.pick(0, 0.005, 0.02, 0.1),
        farLatency=0.002 if theme is Author.neighbours else author.pick(0.002, 0.02, 0.1),
        rate=4000 if theme is Author.slowLink else author.pick(None, None, 400_000),
    )
    author.steps = [("join", user) for user in range(author.users)]
    for step in theme(author):
        author.steps.append(step)
    author.steps += author.anything(0 if theme is Author.hundreds else 12)
    return Program(theme.__name__, setting, author.steps)
