"""
Where a command gets its passphrase: from a file, or else from the environment.

A passphrase is never an argument, because other users can see a process's arguments.
"""

from __future__ import annotations

import codecs
import os
from functools import partial

from .._tls.files import Passphrase, markedEncoding, nameOf
from ..error import CertificateError

_MOST_BYTES = 65536


def passphraseFrom(file: str | None) -> Passphrase:
    if file is None:
        return os.environ.get("WEBTRANSPORT_PASSPHRASE")
    # Absolute, because twistd changes directory.
    path = os.path.abspath(nameOf(file))
    first = _firstLine(path)
    # Read a regular file again at each renewal, which may bring a new passphrase. A pipe can be
    # read only once.
    return partial(_firstLine, path) if os.path.isfile(path) else first


def _firstLine(path: str) -> bytes:
    try:
        with open(path, "rb") as file:
            data = file.read(_MOST_BYTES)
    except OSError as error:
        # The name is left out, in case it is the passphrase itself.
        raise CertificateError(f"cannot read the --passphrase-file: {error.strerror}") from None
    if encoding := markedEncoding(data):
        data = data.decode(encoding, errors="replace").encode()
    line, _, _ = data.removeprefix(codecs.BOM_UTF8).partition(b"\n")
    return line.removesuffix(b"\r")
