"""
Variable-length integers (RFC 9000, section 16).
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
    end, mask = (start + 4, 0x3FFF_FFFF) if first < 0xC0 else (start + 8, MAX_VARINT)
    if end > len(data):
        raise IndexError(end)
    return int.from_bytes(data[start:end], "big") & mask, end
