"""
Keeping a private key out of error messages, when someone gives it in place of a file's name.
"""

from __future__ import annotations

import re

# Signs of a key, as they appear in a value's repr.
_KEY = re.compile(
    r"-----|PRIVATE KEY"  # PEM
    r"|LS0tLS1"  # PEM's dashes, in base64
    r"|\bM[A-I][A-Za-z0-9+/]{46}"  # the start of DER, in base64
    r"|[A-Za-z0-9+/]{64}(?:\s|\\+[rn])"  # a full line of a PEM body
    r"|\\x0[1-6]"  # the tags of binary DER
)


def mayHoldKey(value: object) -> bool:
    return _KEY.search(repr(value)) is not None


def redacted(value: object) -> object:
    """Return C{value} for a message to quote, or a placeholder if it may hold a key."""
    return "<text that may hold a key>" if mayHoldKey(value) else value
