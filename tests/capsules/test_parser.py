"""
The parser gives the same events however its input is split.
"""

from itertools import pairwise

from hypothesis import example, given, settings
from hypothesis import strategies as st
from twisted.trial.unittest import SynchronousTestCase

from twisted_webtransport import Limits
from twisted_webtransport._carrier import varint

from ..support import wire as w
from ..support.parsing import parse

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=200)
numbers = st.one_of(st.integers(0, 70), st.integers(0, 2**62 - 1))
blobs = st.binary(max_size=80)
capsules = st.one_of(
    st.tuples(st.just(w.DATAGRAM), blobs),
    st.tuples(st.sampled_from([w.S3B, w.S3C]), numbers, blobs),
    st.tuples(
        st.sampled_from([w.STOP, w.RESET, w.MAX_STREAM_DATA, w.STREAM_BLOCKED]), numbers, numbers
    ),
    st.tuples(st.sampled_from([w.MAX_DATA, w.MAX_BIDI, w.MAX_UNI, w.DATA_BLOCKED]), numbers),
    st.tuples(st.just(w.CLOSE), st.binary(min_size=4, max_size=30)),
    st.tuples(st.just(w.DRAIN)),
    st.tuples(st.sampled_from([w.PADDING, 0x17, 2**62 - 1]), blobs),
)


def pieces(data, cuts):
    edges = sorted({0, len(data), *(cut % (len(data) + 1) for cut in cuts)})
    return [data[a:b] for a, b in pairwise(edges)]


class Varints(SynchronousTestCase):
    def test_examples(self):
        """The examples of RFC 9000, appendix A.1."""
        for text, value in [
            ("c2197c5eff14e88c", 151_288_809_941_952_652),
            ("9d7f3e7d", 494_878_333),
            ("7bbd", 15_293),
            ("25", 37),
        ]:
            self.assertEqual(varint.encode(value).hex(), text)
            self.assertEqual(varint.decode(bytes.fromhex(text), 0), (value, len(text) // 2))
            self.assertRaises(IndexError, varint.decode, bytes.fromhex(text)[:-1], 0)

    def test_edges(self):
        """Each size is used up to its last value, and nothing fits beyond."""
        for value in (0, 63, 64, 16383, 16384, 2**30 - 1, 2**30, 2**62 - 1):
            self.assertEqual(varint.encode(value), w.varint(value))
        for value in (-1, 2**62):
            self.assertRaises(ValueError, varint.encode, value)


class Splits(SynchronousTestCase):
    @SEEDED
    @given(st.lists(capsules, max_size=8), st.lists(st.integers(0, 999)))
    def test_valid(self, sent, cuts):
        """What was encoded comes out, whole, in pieces and byte by byte."""
        data = b"".join(w.capsule(*each) for each in sent)
        expected = [
            (each[0], len(each[1])) if each[0] in (w.PADDING, 0x17, 2**62 - 1) else each
            for each in sent
        ]
        for split in (pieces(data, []), pieces(data, cuts), pieces(data, range(len(data)))):
            self.assertEqual(parse(split, Limits()), (expected, "complete"))

    @SEEDED
    @given(
        st.lists(capsules, max_size=4), st.integers(0, 999), blobs, st.lists(st.integers(0, 999))
    )
    @example([(w.S3B, 64, b"")], 4, b"\x01", [5, 6])
    def test_damaged(self, sent, where, junk, cuts):
        """Damaged input gives the same events and the same error, too."""
        data = b"".join(w.capsule(*each) for each in sent)
        where %= len(data) + 1
        data = data[:where] + junk + data[where + len(junk) :]
        limits = Limits(maxDatagramSize=40)
        self.assertEqual(parse(pieces(data, cuts), limits), parse([data], limits))
