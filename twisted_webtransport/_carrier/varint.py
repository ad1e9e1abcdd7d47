"""
Variable-length integers (RFC 9000, section 16).

The top two bits of the first byte give the length: 1, 2, 4 or 8 bytes. The other bits are
the value, most significant first.
"""

MAX_VARINT = 2**62 - 1

_ONE_BYTE = [bytes([value]) for value in range(0x40)]


def encode(value: int) -> bytes:
    if 0 <= value < 0x40:
        return _ONE_BYTE[value]
    if not 0 <= value <= MAX_VARINT:
        raise ValueError(f"{value} does not fit a variable-length integer")
    if value < 0x4000:
        return (value | 0x4000).to_bytes(2, "big")
    if value < 0x4000_0000:
        return (value | 0x8000_0000).to_bytes(4, "big")
    return (value | 0xC000_0000_0000_0000).to_bytes(8, "big")


def decode(data: bytes, start: int) -> tuple[int, int]:
    """
    @return: The value at C{start}, and the position after it.
    @raise IndexError: If C{data} ends first.
    """
    first = data[start]
    if first < 0x40:
        return first, start + 1
    if first < 0x80:
        return (first & 0x3F) << 8 | data[start + 1], start + 2
    if first < 0xC0:
        high = (first & 0x3F) << 24 | data[start + 1] << 16
        return high | data[start + 2] << 8 | data[start + 3], start + 4
    if start + 8 > len(data):
        raise IndexError(start + 8)
    return int.from_bytes(data[start : start + 8], "big") & MAX_VARINT, start + 8
