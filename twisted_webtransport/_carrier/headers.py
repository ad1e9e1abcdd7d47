"""
Header fields as Twisted keeps them, and a request's head.
"""

from __future__ import annotations

from dataclasses import dataclass

from hpack.huffman_constants import REQUEST_CODES_LENGTH
from twisted.internet.interfaces import IAddress
from twisted.internet.ssl import Certificate
from twisted.web.http_headers import Headers

from .._common.addresses import unmapped
from .._common.arguments import expect
from .fields import joined
from .interface import Fields

# Meaningless in HTTP/2 and HTTP/3, where they make a message malformed.
_HOP_BY_HOP = {
    b"connection",
    b"keep-alive",
    b"proxy-connection",
    b"te",
    b"transfer-encoding",
    b"upgrade",
}


def toHeaders(fields: Fields) -> Headers:
    headers = Headers()
    for name, value in fields:
        try:
            headers.addRawHeader(name, value)
        except ValueError:
            # Pseudo-headers, and other names that are not tokens.
            continue
    # Cookies may come as several fields, which must be joined (RFC 9113, section 8.2.3, and RFC
    # 9114, section 4.2.1).
    if cookies := headers.getRawHeaders(b"cookie"):
        headers.setRawHeaders(b"cookie", [b"; ".join(cookies)])
    return headers


def checkHeaders(headers: object) -> None:
    wanted = "a twisted.web.http_headers.Headers"
    expect(headers is None or isinstance(headers, Headers), "headers", wanted, headers)


def toFields(headers: Headers | None) -> Fields:
    checkHeaders(headers)
    return [
        (name.lower(), value.replace(b"\0", b" ").strip())
        for name, values in (headers.getAllRawHeaders() if headers is not None else ())
        if name.lower() not in _HOP_BY_HOP
        for value in values
    ]


@dataclass(frozen=True)
class RequestHead:
    """A request's fields, and the connection that it travels on."""

    fields: Fields
    peer: IAddress
    host: IAddress
    certificate: Certificate | None
    httpVersion: str = "HTTP/2"

    def __post_init__(self) -> None:
        object.__setattr__(self, "peer", unmapped(self.peer))
        object.__setattr__(self, "host", unmapped(self.host))

    def text(self, name: bytes) -> str | None:
        value = joined(self.fields, name)
        return None if value is None else value.decode("latin-1")


TOO_LARGE = 431
# What each field adds to a header block's size (RFC 9113, section 6.5.2, and RFC 9114, section
# 4.2.2).
_FIELD_OVERHEAD = 32
# The size of header block that nghttp2 and h2 accept, even when they state no limit.
_USUAL_LIMIT = 65536
# For each byte, the length of its Huffman code, as a table for bytes.translate().
_HUFFMAN_BITS = bytes(REQUEST_CODES_LENGTH[:256])


def whatIsTooLarge(fields: Fields, limit: int | None) -> str | None:
    """
    Say how C{fields} exceed the peer's C{limit}, or return C{None} if they fit.

    Sending such a block might end the connection, for every session that shares it.
    """
    text = b"".join(name + value for name, value in fields)
    # Peers hold the encoded block to the limit too, and Huffman coding lengthens rare bytes.
    size = max(len(text), sum(text.translate(_HUFFMAN_BITS)) // 8) + _FIELD_OVERHEAD * len(fields)
    limit = _USUAL_LIMIT if limit is None else limit
    if size <= limit:
        return None
    return f"the headers come to {size} bytes, and the peer takes {limit}"
