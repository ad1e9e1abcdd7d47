"""
WebTransport for Twisted.

The public names are these, and those of C{error} and C{testing}.
"""

from ._apps.echo import EchoSession
from ._apps.forward import ForwardingSessionFactory
from ._apps.proxy import ProxySessionFactory
from ._carrier.interface import Features
from ._carrier.limits import Limits
from ._client.client import WebTransportClient, connect
from ._client.reconnect import ReconnectingSessionService
from ._groups.group import SessionGroup
from ._groups.relay import RedisRelay
from ._server.factory import WebTransportServerFactory
from ._server.metrics import MetricsResource
from ._server.service import WebTransportService
from ._session.lifecycle import CloseInfo
from ._session.request import SessionRequest
from ._session.session import SessionFactory, SessionStatistics, WebTransportSession
from ._session.stream import WebTransportStream
from ._tls.certificate import ServerCertificate, loadClientCertificate
from ._tls.trust import loadTrustRoot
from ._web.asgi.site import ASGISite
from ._web.module import BrowserModuleResource
from ._web.resource import WebTransportResource

__all__ = [
    "ASGISite",
    "BrowserModuleResource",
    "CloseInfo",
    "EchoSession",
    "Features",
    "ForwardingSessionFactory",
    "Limits",
    "MetricsResource",
    "ProxySessionFactory",
    "ReconnectingSessionService",
    "RedisRelay",
    "ServerCertificate",
    "SessionFactory",
    "SessionGroup",
    "SessionRequest",
    "SessionStatistics",
    "WebTransportClient",
    "WebTransportResource",
    "WebTransportServerFactory",
    "WebTransportService",
    "WebTransportSession",
    "WebTransportStream",
    "connect",
    "loadClientCertificate",
    "loadTrustRoot",
]
