"""
The keywords that pass through to a client and to its requests, for type checkers.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, TextIO, TypedDict

from twisted.internet.interfaces import IStreamClientEndpoint
from twisted.web.http_headers import Headers

from .._carrier.congestion import CongestionControl
from .._carrier.limits import Limits
from .._tls.trust import ClientCertificate, TrustRoot


class RequestOptions(TypedDict, total=False):
    origin: str | None
    headers: Headers | None
    subprotocols: Sequence[str]


class ClientOptions(TypedDict, total=False):
    """A client's options, but for C{endpointFactory}, which the testing kit supplies itself."""

    trustRoot: TrustRoot | None
    certificateHashes: Iterable[bytes | str]
    verify: bool
    clientCertificate: ClientCertificate | None
    dialect: str
    fallbackDialect: str
    http3: Literal["off", "prefer", "only"]
    websocket: bool
    congestionControl: CongestionControl
    limits: Limits | None
    trace: Callable[[str], object] | None
    keyLog: TextIO | None


class LoopbackOptions(ClientOptions, RequestOptions, total=False):
    pass


class ConnectOptions(LoopbackOptions, total=False):
    endpointFactory: Callable[[str, int], IStreamClientEndpoint] | None


def splitOptions(options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Split keywords into those for a client and those for one of its requests."""
    forRequest = {k: v for k, v in options.items() if k in RequestOptions.__annotations__}
    forClient = {k: v for k, v in options.items() if k not in forRequest}
    return forClient, forRequest
