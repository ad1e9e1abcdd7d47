"""
Just enough of DER to tell what a file holds, and where each element ends.

An element is a tag, a length and its contents. Parsing certificates and keys is left to
C{cryptography}.
"""

from __future__ import annotations

from cryptography import x509
from cryptography.x509.oid import ExtendedKeyUsageOID

# Tags. The last is that of an optional field marked [0].
_SEQUENCE = 0x30
_INTEGER = 0x02
_OID = 0x06
_OCTETS = 0x04
_FIRST_OPTION = 0xA0
# Extended key usages, each as a whole DER element.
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
        # An indefinite length, which some writers of PKCS#12 use. Take all the rest.
        return at + 2, len(data)
    start = at + 2
    if first & 0x80:
        # The long form: the low bits count the bytes of the length, which follow.
        start += first & 0x7F
        length = int.from_bytes(data[at + 2 : start], "big")
    else:
        length = first
    end = start + length
    if end > len(data):
        raise ValueError("cut short")
    return start, end


def split(data: bytes) -> list[bytes]:
    """Split consecutive elements, allowing a line ending after the last."""
    elements, at = [], 0
    while data[at : at + 3] not in (b"", b"\n", b"\r\n"):
        _, end = _extent(data, at)
        elements.append(data[at:end])
        at = end
    return elements


def _children(element: bytes) -> list[bytes]:
    return split(element[_extent(element)[0] :])


def labelFor(element: bytes) -> str:
    """Guess an element's PEM label from its first fields. An archive gets "PKCS12"."""
    contents = element[_extent(element)[0] :]
    # PKCS#12 begins with its version, the integer 3. A key's version is 0 or 1.
    if contents.startswith(b"\x02\x01\x03"):
        return "PKCS12"
    if contents.startswith(bytes([_OID])):
        return "PKCS7"
    tags = [each[0] for each in split(contents)]
    if tags[:1] == [_INTEGER]:
        return "PRIVATE KEY"
    if tags == [_SEQUENCE, _OCTETS]:
        return "ENCRYPTED PRIVATE KEY"
    # A certificate has three parts: what is signed, the algorithm and the signature.
    return "CERTIFICATE" if len(tags) == 3 else "other DER data"


def readTrusted(data: bytes) -> tuple[bytes, set[x509.ObjectIdentifier]]:
    """
    Split OpenSSL's TRUSTED CERTIFICATE into the certificate and its allowed purposes.

    The settings after the certificate may list trusted purposes and rejected ones. Without the
    first list, every purpose that is not rejected is allowed.
    """
    certificate, *rest = split(data)
    lists = {each[0]: each for settings in rest for each in _children(settings)}
    trusted = _children(lists[_SEQUENCE]) if _SEQUENCE in lists else [_ANY_PURPOSE]
    rejected = _children(lists[_FIRST_OPTION]) if _FIRST_OPTION in lists else []
    return certificate, {
        purpose
        for purpose, oid in PURPOSES.items()
        if {oid, _ANY_PURPOSE} & set(trusted) and not {oid, _ANY_PURPOSE} & set(rejected)
    }
