"""
Stateless resets (RFC 9000, 10.3), whose tokens a restarted server can make again.
"""

from __future__ import annotations

import os

from cryptography.hazmat.primitives import hashes, hmac, serialization
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

TOKEN_SIZE = 16
SMALLEST_RESET = 21
# Enough to pass for a packet with the longest connection id.
_LARGEST_RESET = 43


class ResetTokens:
    """
    Derives each connection id's reset token from the server's private key.

    @param scope: Names the port. Without it, one port could be made to give away the token of a
        connection that is alive on another (RFC 9000, 21.11).
    """

    def __init__(self, key: PrivateKeyTypes, scope: str) -> None:
        self.key = key
        material = key.private_bytes(
            serialization.Encoding.DER,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )
        label = f"twisted-webtransport stateless reset {scope}".encode()
        self._secret = HKDF(hashes.SHA256(), 32, None, label).derive(material)

    def token(self, identifier: bytes) -> bytes:
        mac = hmac.HMAC(self._secret, hashes.SHA256())
        mac.update(identifier)
        return mac.finalize()[:TOKEN_SIZE]

    def packet(self, identifier: bytes, answering: int) -> bytes:
        """
        Make a stateless reset in answer to a packet of C{answering} bytes. The reset is the
        shorter, so that two servers cannot answer each other for ever.
        """
        noise = os.urandom(min(answering - 1, _LARGEST_RESET) - TOKEN_SIZE)
        # The first two bits are those of a short header.
        return bytes([0x40 | noise[0] & 0x3F]) + noise[1:] + self.token(identifier)
