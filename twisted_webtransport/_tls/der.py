"""
The outline of DER data: enough to tell what it is, and where it ends.
"""

from __future__ import annotations

from cryptography import x509
from cryptography.x509.oid import ExtendedKeyUsageOID

_SEQUENCE, _INTEGER, _OID, _OCTETS, _FIRST_OPTION = 0x30, 0x02, 0x06, 0x04, 0xA0
_ANY_PURPOSE = bytes.fromhex("0604551d2500")
PURPOSES = {
    ExtendedKeyUsageOID.SERVER_AUTH: bytes.fromhex("06082b06010505070301"),
    ExtendedKeyUsageOID.CLIENT_AUTH: bytes.fromhex("06082b06010505070302"),
}


def _extent(data: bytes, at: int = 0) -> tuple[int, int]:
    """Where an element's contents begin and end."""
    if len(data) < at + 2:
        raise ValueError("cut short")
    first = data[at + 1]
    if first == 0x80:
        # No stated length, as some writers of PKCS#12 have it.
        return at + 2, len(data)
    start = at + 2 + (first & 0x7F if first & 0x80 else 0)
    end = start + (int.from_bytes(data[at + 2 : start], "big") if first & 0x80 else first)
    if end > len(data):
        raise ValueError("cut short")
    return start, end


def split(data: bytes) -> list[bytes]:
    """Elements that follow each other, perhaps with a line ending after them."""
    elements, at = [], 0
    while data[at : at + 3] not in (b"", b"\n", b"\r\n"):
        _, end = _extent(data, at)
        elements.append(data[at:end])
        at = end
    return elements


def _children(element: bytes) -> list[bytes]:
    return split(element[_extent(element)[0] :])


def labelFor(element: bytes) -> str:
    """What PEM would call it."""
    contents = element[_extent(element)[0] :]
    if contents.startswith(b"\x02\x01\x03"):
        return "PKCS12"
    if contents.startswith(bytes([_OID])):
        return "PKCS7"
    tags = [each[0] for each in split(contents)]
    if tags[:1] == [_INTEGER]:
        return "PRIVATE KEY"
    if tags == [_SEQUENCE, _OCTETS]:
        return "ENCRYPTED PRIVATE KEY"
    return "CERTIFICATE" if len(tags) == 3 else "other DER data"


def readTrusted(data: bytes) -> tuple[bytes, set[x509.ObjectIdentifier]]:
    """A TRUSTED CERTIFICATE, and the purposes that the settings after it leave it."""
    certificate, *rest = split(data)
    lists = {each[0]: each for settings in rest for each in _children(settings)}
    trusted = _children(lists[_SEQUENCE]) if _SEQUENCE in lists else [_ANY_PURPOSE]
    rejected = _children(lists[_FIRST_OPTION]) if _FIRST_OPTION in lists else []
    return certificate, {
        purpose
        for purpose, oid in PURPOSES.items()
        if {oid, _ANY_PURPOSE} & set(trusted) and not {oid, _ANY_PURPOSE} & set(rejected)
    }
