"""
Running totals for the whole process.

An application makes its groups and relays itself, and never shows them to the server whose
metrics report on them. So they count here, where the server can look. The totals outlive each
group and relay, as Prometheus needs of a counter.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass


@dataclass(slots=True)
class GroupTotals:
    """
    The sums over all groups.

    @ivar members: How many there are now. A session counts once for each of its groups.
    @ivar messages: One for each send, however many members it is for. So is C{datagrams}.
    """

    members: int = 0
    messages: int = 0
    datagrams: int = 0
    messagesDropped: int = 0
    datagramsDropped: int = 0
    membersClosed: int = 0


groupTotals = GroupTotals()
# The sums of every relay's Link.counts.
relayTotals: Counter[str] = Counter()
