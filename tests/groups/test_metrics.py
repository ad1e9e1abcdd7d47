"""
Groups and relays in a server's metrics.
"""

from twisted.internet.defer import fail
from twisted.internet.error import ConnectionRefusedError

from twisted_webtransport import MetricsResource, RedisRelay, SessionGroup

from .cases import GroupCase, numbered


class Unreachable:
    def connect(self, factory):
        return fail(ConnectionRefusedError())


class Metrics(GroupCase):
    def setUp(self):
        super().setUp()
        self.begin(0)
        self.before = self.scrape()

    def scrape(self):
        return {
            sample.name.removeprefix("webtransport_"): sample.value
            for family in MetricsResource(self.net.factory).collect()
            for sample in family.samples
            if family.name.startswith(("webtransport_group_", "webtransport_relay_"))
        }

    def changes(self):
        """The totals are the whole process's, so other tests have added to them."""
        now = self.scrape()
        return {name: now[name] - was for name, was in self.before.items() if now[name] != was}

    def test_groups(self):
        """The counters agree with the group's own, and stay when its members have gone."""
        reader, _ = self.join(), self.join()
        self.assertEqual(self.changes(), {"group_members": 2})
        self.reading(reader)
        self.group.sendDatagram(bytes(2**20))
        self.wait(self.paste(numbered(600)))
        self.net.advance(11)
        self.group.remove(reader.server)
        dropped = self.group.messagesDropped
        expected = {
            "group_messages_total": 600,
            "group_datagrams_total": 1,
            "group_messages_dropped_total": dropped,
            "group_datagrams_dropped_total": 2,
            "group_members_closed_total": 1,
        }
        self.assertEqual(self.changes(), expected)

    def test_relays(self):
        relay = RedisRelay(self.net.clock, Unreachable())
        group = SessionGroup(self.net.clock, relay=relay, name="room")
        for _ in range(3):
            group.sendMessage(b"m")
        for _ in range(2):
            group.sendDatagram(b"d")
        self.net.advance(1)
        self.wait(relay.close())
        expected = {
            "group_messages_total": 3,
            "group_datagrams_total": 2,
            "relay_outages_total": 1,
            "relay_messages_dropped_total": 3,
            "relay_datagrams_dropped_total": 2,
        }
        self.assertEqual(self.changes(), expected)
