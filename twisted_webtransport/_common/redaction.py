"""
Keeping a key out of messages, when it is given where its file's name belongs.
"""

from __future__ import annotations

import re

# PEM; base64 of PEM; base64 of DER; and binary data or lines, as repr shows them.
_KEY = re.compile(
    r"-----|PRIVATE KEY|LS0tLS1|\bM[A-I][A-Za-z0-9+/]{46}|[A-Za-z0-9+/]{64}(?:\s|\\+[rn])|\\x0[1-6]"
)


def mayHoldKey(value: object) -> bool:
    return _KEY.search(repr(value)) is not None


def redacted(value: object) -> object:
    """What a message may quote in its place."""
    return "<text that may hold a key>" if mayHoldKey(value) else value
