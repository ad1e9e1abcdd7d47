"""
Whether the peer will take a header block. One that is too large may end the
connection, and with it the sessions of everyone who shares it.
"""

from __future__ import annotations

from hpack.huffman_constants import REQUEST_CODES_LENGTH

from .carrier import Fields

TOO_LARGE = 431
# RFC 9113, section 6.5.2, and RFC 9114, section 4.2.2.
_FIELD_OVERHEAD = 32
# What nghttp2 and h2 take, whether or not they say so.
_USUAL_LIMIT = 65536
_HUFFMAN_BITS = bytes(REQUEST_CODES_LENGTH[:256])


def whatIsTooLarge(fields: Fields, limit: int | None) -> str | None:
    """C{limit} is the peer's setting, if it sent one."""
    text = b"".join(name + value for name, value in fields)
    # Peers hold the encoded block to the limit too, and Huffman coding lengthens rare bytes.
    size = max(len(text), sum(text.translate(_HUFFMAN_BITS)) // 8) + _FIELD_OVERHEAD * len(fields)
    limit = _USUAL_LIMIT if limit is None else limit
    if size <= limit:
        return None
    return f"the headers come to {size} bytes, and the peer takes {limit}"
