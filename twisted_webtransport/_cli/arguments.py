"""
The arguments of the C{webtransport} command, and the client that they describe.
"""

from __future__ import annotations

import os
import sys
from argparse import ArgumentParser, Namespace, RawDescriptionHelpFormatter
from importlib.metadata import version
from typing import Any, NoReturn, TextIO

from twisted.internet.ssl import Certificate
from twisted.web.http_headers import Headers

from .._capsules.dialects import DIALECTS
from .._carrier.congestion import CONGESTION_CONTROLS, DEFAULT_CONGESTION_CONTROL
from .._carrier.limits import Limits
from .._client.client import WebTransportClient
from .._common.redaction import mayHoldKey
from .._tls.certificate import loadClientCertificate
from .._tls.files import Passphrase
from .._tls.trust import loadTrustRoot
from .passphrase import passphraseFrom
from .units import duration

_EXIT_CODES = """exit codes:
  0  success                 4  TLS or certificate failure   7  stream or session cut short
  1  local input or output   5  no WebTransport there        8  a step timed out
  2  bad arguments or files  6  session refused            130  interrupted
  3  cannot connect"""


class _Parser(ArgumentParser):
    """Keeps a passphrase or key that was given as an argument out of its error messages."""

    def error(self, message: str) -> NoReturn:
        if message.startswith("unrecognized") and "--pass" in message:
            message = "give a passphrase by --passphrase-file or $WEBTRANSPORT_PASSPHRASE"
        elif mayHoldKey(message):
            message = "an argument looks like a key or certificate; give the name of its file"
        super().error(message)


def parser() -> ArgumentParser:
    made = _Parser(
        prog="webtransport",
        description="Copy standard input to a WebTransport stream, and its reply to the output.",
        epilog=_EXIT_CODES,
        formatter_class=RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = made.add_argument
    add("url", metavar="URL", help="such as https://localhost:4433/echo")
    mode = made.add_mutually_exclusive_group().add_argument
    mode("--check", action="store_true", help="open a session, and report what was negotiated")
    mode("--datagrams", action="store_true", help="send and print a datagram for each line")
    add("--wait", type=duration, default=1.0, metavar="S", help="for datagrams after the input (1)")
    trust = made.add_mutually_exclusive_group().add_argument
    trust("--cacert", metavar="FILE", help="trust the authorities in this file alone")
    trust("--cert-hash", action="append", metavar="HASH", help="trust this SHA-256; repeats")
    trust("-k", "--insecure", action="store_true", help="trust any certificate")
    add("--cert", metavar="FILE", help="a client certificate: PEM, DER or PKCS#12")
    add("--key", metavar="FILE", help="its key, if that is in another file")
    add("--passphrase-file", metavar="FILE", help="or set $WEBTRANSPORT_PASSPHRASE")
    add("--origin", help="the Origin header")
    add("-H", "--header", action="append", metavar="'NAME: VALUE'", help="repeats")
    add("--subprotocol", action="append", metavar="NAME", help="offer this; repeats")
    add("--dialect", choices=list(DIALECTS), default="auto")
    which = made.add_mutually_exclusive_group().add_argument
    for flag, value, text in (
        ("--http3", "prefer", "try HTTP/3, and fall back to HTTP/2"),
        ("--http3-only", "only", "use HTTP/3 alone"),
    ):
        which(flag, dest="http3", action="store_const", const=value, default="off", help=text)
    add(
        "--congestion-control",
        choices=CONGESTION_CONTROLS,
        default=DEFAULT_CONGESTION_CONTROL,
        help="what sets the rate at which HTTP/3 sends (%(default)s)",
    )
    add("--websocket", action="store_true", help="use a WebSocket in place of HTTP/2")
    add(
        "--timeout",
        type=duration,
        default=10.0,
        metavar="S",
        help="for each step of connecting (10)",
    )
    add("--trace", action="store_true", help="print a line for each capsule to standard error")
    add("--keylog", action="store_true", help="append TLS secrets to $SSLKEYLOGFILE")
    add("-s", "--silent", action="store_true", help="show no progress")
    add("--version", action="version", version=version("twisted-webtransport"))
    return made


def openKeyLog() -> TextIO:
    """Open C{$SSLKEYLOGFILE} to append. It holds secrets, so a new file is for its owner alone."""
    path = os.environ.get("SSLKEYLOGFILE")
    if not path:
        raise ValueError("--keylog needs the variable SSLKEYLOGFILE")
    return open(
        os.path.expanduser(path), "a", opener=lambda name, flags: os.open(name, flags, 0o600)
    )


def _clientCertificate(
    arguments: Namespace, passphrase: Passphrase = None
) -> list[Certificate] | None:
    if arguments.cert is None:
        if arguments.key is not None:
            raise ValueError("--key needs --cert")
        return None
    return loadClientCertificate(arguments.cert, arguments.key, passphrase=passphrase)


def buildClient(reactor: Any, arguments: Namespace) -> WebTransportClient:
    if not (arguments.timeout > 0 and arguments.wait >= 0):
        raise ValueError("--timeout and --wait take a positive number of seconds")
    if arguments.congestion_control != DEFAULT_CONGESTION_CONTROL and arguments.http3 == "off":
        raise ValueError(
            "--congestion-control needs --http3 or --http3-only: on TCP, the system sets the rate"
        )
    passphrase, roots = passphraseFrom(arguments.passphrase_file), arguments.cacert
    return WebTransportClient(
        reactor,
        trustRoot=None if roots is None else loadTrustRoot(roots, passphrase=passphrase),
        certificateHashes=arguments.cert_hash or (),
        verify=not arguments.insecure,
        clientCertificate=_clientCertificate(arguments, passphrase),
        dialect=arguments.dialect,
        http3=arguments.http3,
        websocket=arguments.websocket,
        congestionControl=arguments.congestion_control,
        limits=Limits(handshakeTimeout=arguments.timeout, acceptTimeout=arguments.timeout),
        trace=(lambda line: print(line, file=sys.stderr)) if arguments.trace else None,
        keyLog=openKeyLog() if arguments.keylog else None,
    )


def requestOptions(arguments: Namespace) -> dict[str, Any]:
    """The keyword arguments for C{WebTransportClient.connect}."""
    headers = Headers()
    for line in arguments.header or ():
        name, colon, value = line.partition(":")
        try:
            # Headers refuses an empty name, so a line without a colon fails here too.
            headers.addRawHeader(name if colon else "", value.strip())
        except ValueError:
            raise ValueError(f"-H {line!r}: expected 'Name: value'") from None
    offered = arguments.subprotocol or ()
    return {"origin": arguments.origin, "headers": headers, "subprotocols": offered}
