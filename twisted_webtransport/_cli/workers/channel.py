"""
What a supervisor and a worker say to each other: lines of JSON on a pair of pipes.

The supervisor sends orders, and the worker answers some with reports:

- "certificates" gives every key and chain, and is answered by "certified".
- "authorities" gives those of C{--client-ca} and C{--proxy-ca}.
- "running" lists the numbers of the live workers, for passing QUIC packets on.
- "start" is answered by "ready" or "failed".
- "ping" is answered by "pong", which shows that the worker's reactor is turning.
- "measure" is answered by "figures".
- "retire" and "stop" end the worker. A retiring one answers "retired" once it has stopped
  accepting, and then lets new connections settle.

Log events take another pipe: see C{logs}.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from typing import Any

from cryptography import x509
from cryptography.hazmat.primitives import serialization
from twisted.protocols.basic import LineOnlyReceiver

from ..._tls.identity import Identity

# The worker's descriptors for the two directions.
ORDERS, REPORTS = 3, 4
# After an upgrade, a running supervisor starts workers of the new code. Raise this number with any
# change to the plan, the descriptors or the messages that the two could not both follow.
PROTOCOL_VERSION = 2


def encode(name: str, **arguments: object) -> bytes:
    return json.dumps([name, arguments]).encode() + b"\n"


class Channel(LineOnlyReceiver):
    """Reads messages, each a name and keyword arguments, and calls that name's handler."""

    delimiter = b"\n"
    MAX_LENGTH = 1 << 24

    def __init__(self, handlers: Mapping[str, Callable[..., object]]) -> None:
        self._handlers = handlers

    def lineReceived(self, line: bytes) -> None:
        name, arguments = json.loads(line)
        self._handlers[name](**arguments)


def exportIdentity(identity: Identity) -> dict[str, Any]:
    """
    Encode a key and chain for a worker.

    Workers cannot load their own: they may lack the right to read the files, and a development
    key exists only in the supervisor's memory.
    """
    pem = serialization.Encoding.PEM
    key = identity.key.private_bytes(
        pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    return {"key": key.decode(), "chain": [x.public_bytes(pem).decode() for x in identity.chain]}


def importIdentity(key: str, chain: list[str]) -> Identity:
    return Identity(
        serialization.load_pem_private_key(key.encode(), None),
        [x509.load_pem_x509_certificate(each.encode()) for each in chain],
    )
