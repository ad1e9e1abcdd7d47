"""
Reading certificates and keys as people have them: PEM, DER, PKCS#7 and PKCS#12.
"""

from __future__ import annotations

import codecs
import os
import re
from base64 import b64decode, encodebytes
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import datetime, timezone
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

from cryptography import x509
from cryptography.exceptions import InternalError, UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes
from cryptography.hazmat.primitives.serialization import (
    load_der_private_key,
    load_pem_private_key,
    pkcs7,
    pkcs12,
)
from twisted.python.filepath import FilePath

from .._common.log import log
from .._common.redaction import mayHoldKey
from ..error import CertificateError
from . import der

Path: TypeAlias = "str | os.PathLike[str] | FilePath[Any]"
Passphrase: TypeAlias = "str | bytes | Callable[[], str | bytes] | None"

_BLOCK = re.compile(r"-----BEGIN ([A-Z0-9 ]+)-----(.*?)-----END \1-----", re.DOTALL)
# The headers of a key in OpenSSL's older, PEM-only encryption. The group is the cipher and IV.
_CIPHER = re.compile(r"\s*Proc-Type:\s*4,ENCRYPTED\s*DEK-Info:\s*([\w-]+,[0-9A-Fa-f]+)\s")
# What cryptography raises for damaged, unsupported or wrongly decrypted data.
_UNUSABLE = (ValueError, TypeError, UnsupportedAlgorithm, InternalError, x509.InvalidVersion)
_MOST_BYTES = 16 << 20
# Byte order marks. UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def nameOf(path: Path) -> str:
    """Turn a path into text, refusing a key's contents so that no error message quotes them."""
    name = os.path.expanduser(os.fsdecode(path.path if isinstance(path, FilePath) else path))
    if (mayHoldKey(name) or not name.isprintable()) and not os.path.exists(name):
        raise CertificateError(
            "expected the name of a file, and got what looks like its contents; "
            "save them to a file, and give its name"
        )
    return name


def stampOf(path: str) -> object:
    """A value that changes when the file is rewritten, replaced or removed."""
    try:
        status = os.stat(path)
    except OSError as error:
        return error.errno
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def markedEncoding(data: bytes) -> str | None:
    """The encoding that a UTF-16 or UTF-32 byte order mark at the start of C{data} names."""
    return next((name for mark, name in _MARKS if data.startswith(mark)), None)


class _Block(NamedTuple):
    """One item of a file, in PEM's terms. Items of a DER file are put in this form too."""

    label: str
    # Base64, after any headers.
    body: str

    def decoded(self) -> bytes:
        return b64decode("".join(self.body.split()), validate=True)


class CertificateFile:
    """
    A file of certificates, a key, or both. Its contents tell its format, not its name.

    The passphrase is asked for only if something is encrypted. A fault in the file raises a
    L{CertificateError} that names the file.
    """

    def __init__(self, path: Path, passphrase: Passphrase = None) -> None:
        self.name = nameOf(path)
        self._passphrase = passphrase
        try:
            with open(self.name, "rb") as file:
                data = file.read(_MOST_BYTES)
        except OSError as error:
            raise CertificateError(f"cannot read {self.name}: {error.strerror}") from None
        self._blocks = self._readPEM(data) or self._readDER(data)

    def _readPEM(self, data: bytes) -> list[_Block]:
        text = data.decode(markedEncoding(data) or "latin-1", errors="replace")
        # Repair PEM that was mangled on its way: drop the NULs of UTF-16 without a mark, and undo
        # the escapes of JSON and of environment files.
        text = re.sub(r"\\{1,4}[rn]", "\n", text.replace("\0", "")).replace("\\/", "/")
        blocks = [_Block(*each) for each in _BLOCK.findall(text)]
        if text.count("-----BEGIN ") > len(blocks):
            raise CertificateError(f"{self.name} is cut short: a PEM block has no END line")
        return blocks

    def _readDER(self, data: bytes) -> list[_Block]:
        # Every format that we read begins with the tag of a SEQUENCE, 0x30, which is "0".
        if not data.startswith(b"0"):
            raise CertificateError(f"{self.name} holds no PEM block, and is not DER or PKCS#12")
        try:
            return [_Block(der.labelFor(x), encodebytes(x).decode()) for x in der.split(data)]
        except ValueError:
            raise CertificateError(f"{self.name} is DER that is damaged or cut short") from None

    @cached_property
    def _password(self) -> bytes | None:
        """The passphrase as bytes, or C{None} if it is missing or empty."""
        given = self._passphrase() if callable(self._passphrase) else self._passphrase
        if not isinstance(given, (str, bytes, type(None))):
            raise TypeError(
                "passphrase must be text, bytes or a function that returns one, "
                f"not {type(given).__name__}"
            )
        if isinstance(given, str):
            given = given.encode(errors="surrogateescape")
        return given or None

    def _decryptionError(self) -> CertificateError:
        if self._password is None:
            return CertificateError(
                f"{self.name} needs a passphrase: give passphrase=, or to a command, "
                "--passphrase-file or $WEBTRANSPORT_PASSPHRASE"
            )
        return CertificateError(
            f"cannot decrypt {self.name}: the passphrase is wrong, "
            "or the file is damaged or has an unsupported cipher"
        )

    @cached_property
    def _archives(self) -> list[pkcs12.PKCS12KeyAndCertificates]:
        return [self._openArchive(each) for each in self._blocks if each.label == "PKCS12"]

    def _openArchive(self, block: _Block) -> pkcs12.PKCS12KeyAndCertificates:
        """Open a PKCS#12 archive, trying first without asking for the passphrase."""
        with suppress(*_UNUSABLE):
            return pkcs12.load_pkcs12(block.decoded(), None)
        password = self._password or b""
        with suppress(*_UNUSABLE):
            return pkcs12.load_pkcs12(block.decoded(), password)
        raise self._decryptionError()

    def certificates(self, purpose: x509.ObjectIdentifier | None = None) -> list[x509.Certificate]:
        """@param purpose: Leave out those that the file marks as not trusted for this."""
        found: list[x509.Certificate] = []
        barred = []
        for archive in self._archives:
            found += [x.certificate for x in (archive.cert, *archive.additional_certs) if x]
        try:
            for block in self._blocks:
                if block.label in ("CERTIFICATE", "X509 CERTIFICATE"):
                    found.append(x509.load_der_x509_certificate(block.decoded()))
                elif block.label == "PKCS7":
                    found += pkcs7.load_der_pkcs7_certificates(block.decoded())
                elif block.label == "TRUSTED CERTIFICATE":
                    data, purposes = der.readTrusted(block.decoded())
                    found.append(x509.load_der_x509_certificate(data))
                    if purpose is not None and purpose not in purposes:
                        barred.append(found[-1])
        except _UNUSABLE:
            raise CertificateError(f"a certificate in {self.name} is damaged") from None
        if not found:
            raise CertificateError(
                f"{self.name} holds no certificate, only {self._describeContents()}"
            )
        return [each for each in found if each not in barred]

    def privateKey(self) -> PrivateKeyTypes:
        blocks = list(dict.fromkeys(x for x in self._blocks if x.label.endswith("PRIVATE KEY")))
        opened = [each.key for each in self._archives if each.key is not None]
        if not (count := len(blocks) + len(opened)):
            raise CertificateError(
                f"{self.name} holds no private key, only {self._describeContents()}"
            )
        if count > 1:
            raise CertificateError(f"{self.name} holds {count} private keys; keep one")
        return opened[0] if opened else self._loadKey(blocks[0])

    def _loadKey(self, block: _Block) -> PrivateKeyTypes:
        label, cipher = block.label, _CIPHER.match(block.body)
        if not (cipher or "ENCRYPTED" in label):
            with suppress(*_UNUSABLE):
                return load_der_private_key(block.decoded(), None)
            raise CertificateError(f"the {label} in {self.name} is damaged or unusable")
        password = self._password
        with suppress(*_UNUSABLE):
            if cipher is None:
                return load_der_private_key(block.decoded(), password)
            # This older encryption exists only in PEM, and the parser is strict, so rebuild the
            # block with regular line breaks.
            body = "\n".join(block.body[cipher.end() :].split())
            headers = f"Proc-Type: 4,ENCRYPTED\nDEK-Info: {cipher[1]}\n"
            text = f"-----BEGIN {label}-----\n{headers}\n{body}\n-----END {label}-----\n"
            return load_pem_private_key(text.encode(), password)
        raise self._decryptionError()

    def _describeContents(self) -> str:
        return ", ".join(dict.fromkeys(each.label for each in self._blocks))


def isCurrent(certificate: x509.Certificate) -> bool:
    now = datetime.now(timezone.utc)
    return certificate.not_valid_before_utc <= now <= certificate.not_valid_after_utc


def warnOfDates(path: Path, certificates: Sequence[x509.Certificate]) -> None:
    """
    Log a warning for each certificate that has expired or is not valid yet.

    That is not an error: a renewal may be on its way, and some peers do not check.
    """
    for each in (x for x in certificates if not isCurrent(x)):
        early = each.not_valid_before_utc > datetime.now(timezone.utc)
        when = each.not_valid_before_utc if early else each.not_valid_after_utc
        log.warn(
            "the certificate {subject!r} in {file} {fault} {when:%Y-%m-%d %H:%M} UTC",
            kind="expired-certificate",
            subject=each.subject.rfc4514_string(),
            file=nameOf(path),
            fault="is not valid until" if early else "expired on",
            when=when,
        )
