"""
Where Redis is and how to log in, from a URL or an endpoint.

No error here quotes a URL. In a malformed one, any part may be the password.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote_to_bytes, urlsplit

from OpenSSL import SSL
from twisted.internet.endpoints import HostnameEndpoint, wrapClientTLS
from twisted.internet.interfaces import IOpenSSLClientConnectionCreator, IStreamClientEndpoint
from zope.interface import implementer

from ..._common.addresses import asciiHost, clientEndpoint
from ..._tls.trust import Trust, TrustRoot

_DEFAULT_PORT = 6379
_URL_FORM = (
    "write redis://USER:PASSWORD@HOST:PORT, or rediss:// for TLS, "
    "and percent-encode any punctuation in the password"
)
# These types of endpoint name files, and a file's name may have an "@".
_NAMES_FILES = ("unix:", "tls:", "ssl:")


@dataclass(frozen=True)
class RedisAddress:
    """@ivar login: The arguments of AUTH: none, a password, or a user name and a password."""

    endpoint: IStreamClientEndpoint
    login: tuple[str | bytes, ...] = field(repr=False)


@dataclass(frozen=True, repr=False)
class _URL:
    tls: bool
    host: str
    port: int
    username: bytes | None
    password: bytes | None


def redisAddress(
    reactor: Any,
    endpoint: Any,
    username: str | bytes | None,
    password: str | bytes | None,
    trustRoot: TrustRoot | None,
) -> RedisAddress:
    """Check and combine the arguments of C{RedisRelay}."""
    url = _parseURL(endpoint) if _meantAsURL(endpoint) else None
    if trustRoot is not None and not (url and url.tls):
        raise ValueError("trustRoot needs a rediss:// URL")
    if url is not None:
        if (url.username and username) or (url.password and password):
            raise ValueError("give a username or password in the URL or as an argument, not both")
        username, password = url.username or username, url.password or password
        endpoint = HostnameEndpoint(reactor, url.host, url.port)
        if url.tls:
            endpoint = wrapClientTLS(_VerifiedTLS(url.host, trustRoot), endpoint)
    elif isinstance(endpoint, str):
        endpoint = _fromDescription(reactor, endpoint)
    elif not hasattr(endpoint, "connect"):
        kind = type(endpoint).__name__
        raise TypeError(f"endpoint must be a str or a client endpoint, not {kind}")
    if username is not None and password is None:
        raise ValueError("a username needs a password")
    return RedisAddress(endpoint, tuple(x for x in (username, password) if x is not None))


def _meantAsURL(endpoint: object) -> bool:
    if not isinstance(endpoint, str):
        return False
    if endpoint.lower().startswith(_NAMES_FILES):
        # A socket's path may begin with slashes, but a URL's login is no part of a path.
        return bool(re.match(r"\w+://([^/]*@|.*\?)", endpoint))
    return "://" in endpoint or "@" in endpoint


def _fromDescription(reactor: Any, description: str) -> Any:
    try:
        return clientEndpoint(reactor, description)
    except Exception:
        if "@" not in description:
            raise
    # Raised out here so that Twisted's error, which may quote a password, is not chained to it.
    raise ValueError(f"the endpoint for Redis is malformed; {_URL_FORM}")


def _parseURL(text: str) -> _URL:
    try:
        parts = urlsplit(text.strip())
        host, port = asciiHost(parts.hostname or ""), parts.port
    except ValueError:
        fault = "has a bad host or port"
    else:
        if parts.scheme not in ("redis", "rediss"):
            fault = "does not start with redis:// or rediss://"
        elif not re.fullmatch(r"[\w.:%-]+", host):
            fault = "has a bad host, or none"
        elif parts.query or parts.fragment:
            fault = 'has a "?" or a "#", but takes no options'
        elif not re.fullmatch(r"/?[0-9]*", parts.path):
            # The number is ignored, since all databases share their channels.
            fault = "has a path that is not a database's number"
        else:
            return _URL(
                tls=parts.scheme == "rediss",
                host=host,
                port=_DEFAULT_PORT if port is None else port,
                username=unquote_to_bytes(parts.username or "") or None,
                password=unquote_to_bytes(parts.password or "") or None,
            )
    # Raised out here so that urllib's error, which may quote a password, is not chained to it.
    raise ValueError(f"the URL for Redis {fault}; {_URL_FORM}")


@implementer(IOpenSSLClientConnectionCreator)
class _VerifiedTLS:
    """Checks Redis's certificate and name, and leaves any objection with the Redis protocol."""

    def __init__(self, host: str, trustRoot: TrustRoot | None) -> None:
        self._host = host
        self._trust = Trust(
            trustRoot, certificateHashes=(), verify=True, clientCertificate=None, keyLog=None
        )

    def clientConnectionForTLS(self, tlsProtocol: Any) -> SSL.Connection:
        return self._trust.connection(self._host, tlsProtocol.wrappedProtocol.objections)
