"""
Each capsule, as raw bytes, sent and received.
"""

from twisted_webtransport import EchoSession, Limits, error

from ..support import wire as w
from ..support.case import Case
from ..support.wire import capsule

TINY = Limits(streamWindow=10, maxStreamWindow=10, sessionWindow=16, maxStreams=2)


class Bytes(Case):
    def test_eachDialect(self):
        """A stream, a reset, a stop, a datagram, a drain and a close, byte for byte."""
        tail = "990b4d3a02{1}08 0002{hi} {drain}00 684307 00000009{bye}"
        for dialect, expected in {
            "draft-05": "990b4d3f024064 990b4d40024064"
            " 990b4d3b0100 990b4d3e050080040000 990b4d3b0300{hi} 990b4d3c0100"
            " 990b4d3b0104 990b4d3e050480040000 990b4d3b0304{hi} 990b4d39020407",
            "draft-14": "990b4d3b0100 990b4d3b0300{hi} 990b4d3c0100"
            " 990b4d3b0104 990b4d3b0304{hi} 990b4d3903040702",
            "draft-16": "990b4d3c0100 990b4d3c0300{hi} 990b4d3b0100"
            " 990b4d3c0104 990b4d3c0304{hi} 990b4d3903040702",
            "node": "990b4d3b0101 990b4d3b0301{hi} 990b4d3c0101"
            " 990b4d3b0105 990b4d3b0305{hi} 990b4d39020507",
        }.items():
            raw, session = self.rawServer(dialect, limits=Limits(sessionWindow=2**20))
            if dialect == "draft-05":
                raw.say(capsule(w.MAX_DATA, 99), capsule(w.MAX_BIDI, 9))
            for streamID in (0, 4):
                stream = self.wait(session.openBidirectionalStream())
                if dialect == "draft-05":
                    raw.say(capsule(w.MAX_STREAM_DATA, streamID, 99))
                stream.write(b"hi")
                self.wait(stream.write(b"") if streamID else stream.finish())
            stream.reset(7)
            stream.stop(8)
            session.sendDatagram(b"hi")
            self.net.flush()
            session.drain()
            session.close(9, "bye")
            self.net.flush()
            second = "05" if dialect == "node" else "04"
            drain = "ad7a78ae" if dialect == "node" else "800078ae"
            text = f"990b4d3d0480100000 {expected} {tail}".format(
                "", second, hi="6869", bye="627965", drain=drain
            )
            self.assertEqual((raw.data[1].hex(), raw.ended), (text.replace(" ", ""), {1}), dialect)

    def test_clientOpensExample(self):
        """The text's first example, with the stream id that its rule gives."""
        raw, session = self.rawClient("draft-05")
        raw.say(capsule(w.S3B, 0, b"WebTransport Data"))
        stream = self.wait(session.acceptBidirectionalStream())
        raw.say(capsule(w.MAX_DATA, 99), capsule(w.MAX_STREAM_DATA, 0, 99))
        stream.write(b"reply")
        stream.finish()
        raw.say(capsule(w.S3C, 0, b"!"))
        self.assertEqual(raw.heard(w.S3B, w.S3C), [(w.S3B, 0, b"reply"), (w.S3C, 0, b"")])
        self.assertEqual(self.wait(stream.readAll(99)), b"WebTransport Data!")

    def test_serverOpensExample(self):
        """The text's second example, likewise."""
        raw, session = self.rawServer("draft-05")
        raw.say(capsule(w.S3B, 1, b"WebTransport Data"), capsule(w.MAX_DATA, 99))
        stream = self.wait(session.acceptBidirectionalStream())
        raw.say(capsule(w.MAX_STREAM_DATA, 1, 99))
        stream.write(b"reply")
        stream.finish()
        raw.say(capsule(w.S3C, 1, b"!"))
        self.assertEqual(raw.heard(w.S3B, w.S3C), [(w.S3B, 1, b"reply"), (w.S3C, 1, b"")])
        self.assertEqual(self.wait(stream.readAll(99)), b"WebTransport Data!")

    def test_longEncodings(self):
        """Integers need not be as short as they could be."""
        raw, _ = self.rawClient(sessions=EchoSession)
        raw.say(bytes.fromhex("c000000000000000 80000002 6869  990b4d3b 4003 4000 21"))
        self.assertEqual(raw.heard(), [(w.DATAGRAM, b"hi"), (w.S3B, 0, b"!")])

    def test_skipped(self):
        """Padding and unknown capsules pass by, and so does an oversize datagram."""
        raw, session = self.rawClient(sessions=EchoSession)
        raw.say(capsule(w.PADDING), capsule(w.PADDING, bytes(70000)), capsule(0x17, b"?" * 99))
        raw.say(capsule(w.DATAGRAM, bytes(65536)), capsule(w.DATAGRAM, b"after"))
        self.assertEqual(raw.heard(), [(w.DATAGRAM, b"after")])
        self.assertEqual(session.statistics().datagramsDroppedIncoming, 1)

    def test_dataBeforeCapsuleEnds(self):
        """Stream data is delivered as it comes, and FIN only with the last byte."""
        raw, session = self.rawClient("draft-16")
        whole = capsule(w.S3B, 0, b"abcdef")
        raw.say(whole[:-3])
        stream = self.wait(session.acceptBidirectionalStream())
        self.assertEqual(self.wait(stream.read()), b"abc")
        self.assertNoResult(rest := stream.readAll(9))
        raw.say(whole[-3:])
        self.assertEqual(self.wait(rest), b"def")

    def test_nodeStreamZero(self):
        """Capsules on Node's stream 0 are small enough for it to wait for."""
        raw, session = self.rawClient("node")
        self.wait(session.openBidirectionalStream()).write(bytes(100))
        self.assertEqual([len(each[2]) for each in raw.heard(w.S3B)], [0, 63, 37])


class States(Case):
    def test_ids(self):
        """Each role numbers each kind of stream as QUIC does."""
        for connect, expected in ((self.rawServer, [0, 4, 2, 6]), (self.rawClient, [1, 5, 3, 7])):
            raw, session = connect()
            for kind in ("Bi", "Bi", "Uni", "Uni"):
                self.wait(getattr(session, f"open{kind}directionalStream")())
            self.assertEqual(raw.heard(), [(w.S3B, each, b"") for each in expected])

    def test_implicitOpening(self):
        """Any capsule for a stream opens it, and those below it, in order."""
        raw, session = self.rawClient()
        raw.say(capsule(w.STOP, 8, 3), capsule(w.S3B, 4, b"b"), capsule(w.S3B, 0, b"a"))
        raw.say(capsule(w.S3B, 8, b"c"))
        streams = [self.wait(session.acceptBidirectionalStream()) for _ in "abc"]
        self.assertEqual([self.wait(each.read()) for each in streams], [b"a", b"b", b"c"])
        self.assertEqual(raw.heard(), [(w.RESET, 8, 3, 0)])

    def test_noEmptyCapsules(self):
        """An empty write sends nothing."""
        raw, session = self.rawClient()
        stream = self.wait(session.openBidirectionalStream())
        for data in (b"a", b"", b"b"):
            self.wait(stream.write(data))
        self.assertEqual([each[2] for each in raw.heard()], [b"", b"a", b"b"])

    def test_nothingAfterReset(self):
        """A reset drops unsent data, states the size sent, and is sent once."""
        raw, session = self.rawClient(settings={**w.SAYS["draft-14"], 0x2B66: 4})
        stream = self.wait(session.openBidirectionalStream())
        self.wait(stream.write(b"abcdefgh"))
        raw.heard()
        stream.reset(1)
        stream.reset(2)
        raw.say(capsule(w.MAX_STREAM_DATA, 1, 99), capsule(w.STOP, 1, 3))
        self.assertEqual(raw.heard(), [(w.RESET, 1, 1, 4)])

    def test_afterStop(self):
        """Data that crosses a stop earns session credit, and no stream credit."""
        raw, session = self.rawClient("draft-16", limits=TINY)
        raw.say(capsule(w.S3C, 0))
        stream = self.wait(session.acceptBidirectionalStream())
        stream.stop(1)
        stream.stop(2)
        raw.say(capsule(w.S3C, 0, bytes(10)), capsule(w.S3B, 0), capsule(w.RESET, 0, 1, 10))
        self.assertEqual(raw.heard(), [(w.STOP, 0, 1), (w.MAX_DATA, 26)])

    def test_lateCapsules(self):
        """Credit, a stop or a reset for a stream that has gone is ignored."""
        raw, _ = self.rawClient("draft-16", EchoSession)
        raw.say(capsule(w.S3B, 0, b"x"))
        raw.heard()
        raw.say(capsule(w.MAX_STREAM_DATA, 0, 1), capsule(w.STOP, 0, 1), capsule(w.RESET, 0, 1, 1))
        self.assertEqual((raw.heard(), raw.resets), ([], {}))

    def test_endings(self):
        """END_STREAM is a close with code 0, which is answered, and ends all streams."""
        raw, session = self.rawClient()
        stream = self.wait(session.openBidirectionalStream())
        raw.heard()
        raw.say(end=True)
        self.assertEqual(self.wait(session.whenClosed()).code, 0)
        self.fails(error.SessionClosed, stream.read())
        self.fails(error.SessionClosed, stream.write(b"x"))
        self.assertFalse(session.sendDatagram(b"x"))
        self.assertEqual((raw.heard(), raw.ended, raw.resets), ([], {1}, {}))

    def test_closeThenReset(self):
        """Node's reset after a close, and webtransport-py's in place of one, are clean."""
        for capsules, code, expected in ([w.close(42, b"r")], 42, 42), ([], w.NO_ERROR, 0):
            raw, session = self.rawClient()
            raw.say(*capsules)
            raw.send(w.frame(w.RST_STREAM, 0, 1, w.u32(code)))
            self.assertEqual(self.wait(session.whenClosed()).code, expected)

    def test_unansweredClose(self):
        """A peer that never answers a close is reset at the deadline."""
        raw, session = self.rawClient()
        self.wait(session.close(), within=11)
        self.assertEqual(raw.resets, {1: w.CANCEL})


class Credit(Case):
    def test_draft05GrantsByCapsule(self):
        """Nothing is sent without credit, and each blockage is reported once."""
        raw, session = self.rawClient("draft-05")
        data, *streams = raw.heard(opening=True)
        self.assertEqual((data[0], streams), (w.MAX_DATA, [(w.MAX_BIDI, 100), (w.MAX_UNI, 100)]))
        self.assertGreater(data[1], 2**20)
        opening = session.openUnidirectionalStream()
        self.assertEqual(raw.heard(), [(w.UNI_BLOCKED, 0)])
        raw.say(capsule(w.MAX_UNI, 1))
        self.wait(opening).write(b"abcdef")
        self.assertEqual(
            raw.heard(), [(w.S3B, 3, b""), (w.STREAM_BLOCKED, 3, 0), (w.DATA_BLOCKED, 0)]
        )
        raw.say(capsule(w.MAX_STREAM_DATA, 3, 4))
        self.assertEqual(raw.heard(), [])
        raw.say(capsule(w.MAX_DATA, 2))
        self.assertEqual(raw.heard(), [(w.S3B, 3, b"ab"), (w.DATA_BLOCKED, 2)])
        raw.say(capsule(w.MAX_DATA, 99))
        self.assertEqual(raw.heard(), [(w.S3B, 3, b"cd"), (w.STREAM_BLOCKED, 3, 4)])

    def test_streamLimit(self):
        """With a limit of 3, the server opens 3, 7 and 11 but not 15."""
        raw, session = self.rawClient(settings={**w.SAYS["draft-14"], 0x2B64: 3, 0x2B65: 0})
        for _ in "123":
            self.wait(session.openUnidirectionalStream()).finish()
        self.assertEqual([each[1] for each in raw.heard(w.S3B)], [3, 7, 11])
        self.assertNoResult(session.openUnidirectionalStream())
        self.assertNoResult(session.openBidirectionalStream())
        self.assertEqual(raw.heard(), [(w.UNI_BLOCKED, 3), (w.BIDI_BLOCKED, 0)])

    def test_nodeBlockedTypes(self):
        """Node has the two WT_STREAMS_BLOCKED types swapped."""
        raw, session = self.rawClient("node", settings={**w.SAYS["node"], 0x2B65: 0})
        self.assertNoResult(session.openBidirectionalStream())
        self.assertEqual(raw.heard(), [(w.UNI_BLOCKED, 0)])

    def test_grantsFollowReading(self):
        """Nothing is granted for unread bytes or unaccepted streams."""
        raw, session = self.rawClient("draft-16", limits=TINY)
        raw.say(capsule(w.S3C, 2, bytes(10)), capsule(w.S3B, 6), capsule(w.DATA_BLOCKED, 16))
        self.assertEqual(raw.heard(), [])
        self.wait(self.wait(session.acceptUnidirectionalStream()).read(7))
        self.assertEqual(raw.heard(), [(w.MAX_STREAM_DATA, 2, 17), (w.MAX_DATA, 23)])
        self.wait(session.acceptUnidirectionalStream())
        self.assertEqual(raw.heard(), [(w.MAX_UNI, 3)])

    def test_blockedEarly(self):
        """Firefox may be blocked with credit left. It is granted what has been read, and once."""
        raw, session = self.rawClient("draft-16", limits=TINY)
        blocked = capsule(w.STREAM_BLOCKED, 2, 10)
        raw.say(capsule(w.S3C, 2, bytes(2)), blocked)
        self.wait(self.wait(session.acceptUnidirectionalStream()).read())
        self.assertEqual(raw.heard(), [])
        raw.say(blocked, blocked)
        self.assertEqual(raw.heard(), [(w.MAX_STREAM_DATA, 2, 12)])
        raw.say(blocked)
        self.assertEqual(raw.heard(), [])

    def test_assumedCredit(self):
        """A peer that announces nothing gets Firefox's limits, until its first grant."""
        raw, session = self.rawClient(settings={8: 1})
        raw.openWindows()
        opens = [session.openBidirectionalStream() for _ in range(17)]
        self.assertEqual([each.called for each in opens], [True] * 16 + [False])
        first, second = map(self.wait, opens[:2])
        first.write(bytes(2**20 + 1))
        self.assertEqual(raw.heard(w.STREAM_BLOCKED), [(w.STREAM_BLOCKED, 1, 2**20)])
        raw.say(capsule(w.MAX_STREAM_DATA, 5, 2))
        second.write(b"abc")
        self.assertEqual(raw.heard(), [(w.S3B, 5, b"ab"), (w.STREAM_BLOCKED, 5, 2)])

    def test_http2Windows(self):
        """Capsules wait for both of HTTP/2's windows, even in mid-capsule."""
        raw, session = self.rawClient(settings={**w.SAYS["draft-14"], 4: 3})
        session.sendDatagram(bytes(60000))
        session.sendDatagram(bytes(60000))
        for update, size in [(None, 3), (1, 65535), (0, 120019)]:
            raw.send(b"" if update is None else w.frame(w.WINDOW_UPDATE, 0, update, w.u32(2**20)))
            self.assertEqual(len(raw.data[1]), size)

    def test_controlGoesFirst(self):
        """A control capsule overtakes stream data that waits for the link."""
        raw, session = self.rawClient(settings={**w.SAYS["draft-14"], 4: 0})
        self.wait(session.openUnidirectionalStream()).write(b"data")
        session.drain()
        raw.openWindows()
        self.assertEqual(raw.heard()[1:], [(w.DRAIN,), (w.S3B, 3, b"data")])


class Faults(Case):
    def check(self, dialect, kind, code, cases):
        for text, *capsules in cases:
            raw, session = self.rawClient(dialect, limits=TINY)
            self.assertEqual(raw.connect(3), 200)
            raw.say(*capsules)
            self.assertAborted(raw, session, kind, text, code)
            self.assertEqual(len(self.net.factory.openSessions), 1)

    def test_malformed(self):
        """A capsule that does not fit its type ends that session alone."""
        cases = [
            ("too short for its stream id", capsule(w.S3B)),
            ("too short for its stream id", capsule(w.S3B, b"\x40")),
            ("0 fields, not 1", capsule(w.MAX_DATA)),
            ("2 fields, not 1", capsule(w.MAX_BIDI, 1, 1)),
            ("1 fields, not 2", capsule(w.STOP, 0)),
            ("4 fields, not 3", capsule(w.RESET, 0, 0, 0, 0)),
            ("ends within a field", capsule(w.MAX_STREAM_DATA, 0, b"\x80\0")),
            ("more than its fields", capsule(w.DRAIN, 0)),
            ("has 3 bytes", capsule(w.CLOSE, b"abc")),
            ("has 1029 bytes", w.close(0, bytes(1025))[:9]),
        ]
        self.check("draft-14", error.MalformedCapsule, w.PROTOCOL_ERROR, cases)

    def test_truncated(self):
        """END_STREAM within a capsule is no clean close."""
        raw, session = self.rawClient()
        raw.say(capsule(w.S3C, 0, b"abc")[:-1], end=True)
        self.assertAborted(raw, session, error.MalformedCapsule, "ended within a capsule")
        self.fails(
            error.MalformedCapsule, self.wait(session.acceptBidirectionalStream()).readAll(9)
        )

    def test_overCredit(self):
        """Going over any of the three limits is a flow-control error."""
        cases = [
            ("WT_MAX_STREAM_DATA limit of 10", capsule(w.S3B, 0, bytes(11))),
            ("WT_MAX_DATA limit of 16", capsule(w.S3B, 0, bytes(9)), capsule(w.S3B, 4, bytes(8))),
            ("WT_MAX_STREAMS limit of 2", capsule(w.S3B, 8)),
            ("WT_MAX_STREAMS limit of 2", capsule(w.RESET, 2**62 - 2, 0)),
            ("over 2**60", capsule(w.MAX_UNI, 2**60 + 1)),
            ("over 2**60", capsule(w.BIDI_BLOCKED, 2**60 + 1)),
        ]
        self.check("draft-14", error.FlowControlViolation, w.FLOW_CONTROL_ERROR, cases)

    def test_wrongState(self):
        """A capsule that a stream's state or direction forbids is an error."""
        opened = capsule(w.S3B, 0, b"x")
        cases = [
            ("ours to open", opened, capsule(w.S3B, 1, b"x")),
            ("ours to open", capsule(w.MAX_STREAM_DATA, 1, 5)),
            ("against unidirectional", capsule(w.STOP, 2, 0)),
            ("against unidirectional", capsule(w.S3B, 2), capsule(w.MAX_STREAM_DATA, 2, 5)),
            ("after the reset", capsule(w.RESET, 0, 0), opened),
            ("after the end", opened, capsule(w.S3C, 0), opened),
            ("neither opens nor ends", opened, capsule(w.S3B, 0)),
            ("Reliable Size", opened, capsule(w.RESET, 0, 0, 2)),
        ]
        self.check("draft-14", error.StreamStateViolation, w.PROTOCOL_ERROR, cases)

    STRICT = [
        ("does not rise", capsule(w.MAX_DATA, 2**24)),
        ("does not rise", capsule(w.MAX_BIDI, 49)),
        ("does not rise", capsule(w.MAX_STREAM_DATA, 0, 2**20)),
        ("no Reliable Size", capsule(w.RESET, 0, 0)),
        ("over 32 bits", capsule(w.STOP, 0, 2**32)),
        ("over 32 bits", capsule(w.RESET, 0, 2**32, 0)),
        ("not UTF-8", w.close(0, b"\xff")),
        ("second WT_STOP_SENDING", capsule(w.STOP, 0, 0) * 2),
        ("after WT_STOP_SENDING", capsule(w.STOP, 0, 0) + capsule(w.MAX_STREAM_DATA, 0, 2**21)),
        ("after the end", capsule(w.RESET, 0, 0, 0) * 2),
        ("after the end", capsule(w.RESET, 0, 0, 0) + capsule(w.STREAM_BLOCKED, 0, 0)),
    ]

    def test_strictInDraft16(self):
        """Draft-16 forbids redundant and inexact capsules."""
        for text, data in [
            *self.STRICT,
            ("Reliable Size", capsule(w.S3C, 0, b"x") + capsule(w.RESET, 0, 0, 0)),
        ]:
            code = w.FLOW_CONTROL_ERROR if "rise" in text else w.PROTOCOL_ERROR
            self.check("draft-16", error.ProtocolViolation, code, [(text, data)])

    def test_lenientElsewhere(self):
        """Earlier dialects put up with them."""
        for _, data in self.STRICT:
            raw, _ = self.rawClient("draft-14")
            raw.say(data)
            self.assertEqual(raw.resets, {})

    def test_client(self):
        """The client applies the same rules."""
        raw, session = self.rawServer(limits=TINY)
        raw.say(capsule(w.S3B, 1, bytes(11)))
        self.fails(error.FlowControlViolation, session.whenClosed())
        self.assertEqual(raw.resets, {1: w.FLOW_CONTROL_ERROR})
