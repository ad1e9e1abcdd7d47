"""
Masking and unmasking, against frames worked out from RFC 6455.
"""

import random
import runpy
import sys
from itertools import cycle
from unittest import mock

from twisted.trial.unittest import SynchronousTestCase
from websockets import speedups, utils
from wsproto.frame_protocol import FrameProtocol, XorMaskerSimple

from twisted_webtransport._websocket import codec
from twisted_webtransport._websocket.codec import FrameCodec

# The masked "Hello" of section 5.7, as a binary message.
HELLO = bytes.fromhex("82 85 37fa213d 7f9f4d5158")


def masked(payload, key):
    return bytes(a ^ b for a, b in zip(payload, cycle(key)))


def feed(parser, data):
    parser.receive_bytes(data)
    return [frame.payload for frame in parser.received_frames()]


class Unmasking(SynchronousTestCase):
    def test_eachByteAsItArrives(self):
        parser = FrameCodec(client=False)
        found = [feed(parser, bytes([each])) for each in HELLO]
        self.assertEqual(found, [[]] * 6 + [[b"H"], [b"e"], [b"l"], [b"l"], [b"o"]])

    def test_cutAnywhere(self):
        """Each frame has its own key, and pieces of any length keep their place in it."""
        chance, parser = random.Random(1), FrameCodec(client=False)
        for size in range(126, 400):
            payload, key = chance.randbytes(size), chance.randbytes(4)
            wire = b"\x82\xfe" + size.to_bytes(2, "big") + key + masked(payload, key)
            found = []
            while wire:
                cut = chance.randint(1, 100)
                found += feed(parser, wire[:cut])
                wire = wire[cut:]
            self.assertEqual(b"".join(found), payload)
            self.assertEqual({type(each) for each in found}, {bytes})

    def test_inC(self):
        """It fails if wsproto goes back to its own masker, or websockets moves its routine."""
        self.assertIs(codec.apply_mask, speedups.apply_mask)
        self.patch(XorMaskerSimple, "process", lambda *_: self.fail("unmasked in Python"))
        self.assertEqual(feed(FrameCodec(client=False), HELLO), [b"Hello"])

    def test_withoutTheExtension(self):
        with mock.patch.dict(sys.modules, {"websockets.speedups": None}):
            names = runpy.run_path(codec.__file__)
        self.assertIs(names["apply_mask"], utils.apply_mask)
        self.assertEqual(feed(names["FrameCodec"](client=False), HELLO), [b"Hello"])

    def test_otherUsersOfWsproto(self):
        self.patch(codec, "apply_mask", lambda *_: self.fail("wsproto was changed for everyone"))
        self.assertEqual(feed(FrameProtocol(False, []), HELLO), [b"Hello"])


class Sending(SynchronousTestCase):
    def test_eachFormOfLength(self):
        """Only a client masks, and it has a new key for each frame."""
        lengths = {125: "7d", 126: "7e 007e", 65535: "7e ffff", 65536: "7f 0000000000010000"}
        server, client, keys = FrameCodec(client=False), FrameCodec(client=True), set()
        for size, length in lengths.items():
            payload, header = random.Random(size).randbytes(size), bytearray.fromhex("82" + length)
            self.assertEqual(server.binaryMessage(payload), header + payload)
            frame = client.binaryMessage(payload)
            key = frame[len(header) : len(header) + 4]
            header[1] |= 0x80
            self.assertEqual(frame, header + key + masked(payload, key))
            keys.add(key)
        self.assertEqual(len(keys), len(lengths))
