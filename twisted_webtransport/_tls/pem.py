"""
Reading PEM files as people have them.
"""

from __future__ import annotations

import codecs
import os
import re
from base64 import b64decode
from typing import Any, TypeAlias

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes
from cryptography.hazmat.primitives.serialization import load_der_private_key
from twisted.python.filepath import FilePath

from ..error import CertificateError

Path: TypeAlias = "str | os.PathLike[str] | FilePath[Any]"

_BLOCK = re.compile(r"-----BEGIN ([A-Z0-9 ]+)-----(.*?)-----END \1-----", re.DOTALL)
_MOST_BYTES = 16 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def nameOf(path: Path) -> str:
    return os.fsdecode(path.path if isinstance(path, FilePath) else path)


class PEMFile:
    def __init__(self, path: Path) -> None:
        self.name = nameOf(path)
        try:
            with open(self.name, "rb") as file:
                data = file.read(_MOST_BYTES)
        except OSError as error:
            raise CertificateError(f"cannot read {self.name}: {error.strerror}") from None
        encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "latin-1")
        text = data.decode(encoding, errors="replace")
        self._blocks: list[tuple[str, str]] = _BLOCK.findall(text)
        if text.count("-----BEGIN ") > len(self._blocks):
            raise CertificateError(f"{self.name} is cut short: a PEM block has no END line")
        if not self._blocks:
            hint = "; it looks like DER or PKCS#12" if data[:2] in (b"0\x81", b"0\x82") else ""
            raise CertificateError(f"{self.name} holds no PEM block{hint}")

    def certificates(self) -> list[x509.Certificate]:
        bodies = [body for label, body in self._blocks if label == "CERTIFICATE"]
        if not bodies:
            raise CertificateError(f"{self.name} holds no certificate, only {self._contents()}")
        try:
            return [x509.load_der_x509_certificate(_decode(body)) for body in bodies]
        except (ValueError, x509.InvalidVersion):
            raise CertificateError(f"a certificate in {self.name} is damaged") from None

    def privateKey(self) -> PrivateKeyTypes:
        keys = list(dict.fromkeys(x for x in self._blocks if x[0].endswith("PRIVATE KEY")))
        if not keys:
            raise CertificateError(f"{self.name} holds no private key, only {self._contents()}")
        if len(keys) > 1:
            raise CertificateError(f"{self.name} holds {len(keys)} private keys; keep one")
        label, body = keys[0]
        if "ENCRYPTED" in label or "Proc-Type:" in body:
            raise CertificateError(
                f"the key in {self.name} has a passphrase; remove it with 'openssl pkey'"
            )
        try:
            return load_der_private_key(_decode(body), None)
        except (ValueError, TypeError, UnsupportedAlgorithm):
            raise CertificateError(f"the {label} in {self.name} is damaged or unusable") from None

    def _contents(self) -> str:
        return ", ".join(dict.fromkeys(label for label, _ in self._blocks))


def _decode(body: str) -> bytes:
    return b64decode("".join(body.split()), validate=True)
