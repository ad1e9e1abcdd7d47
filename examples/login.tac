"""
A Klein site behind a login, with a WebTransport route that knows its user.

    PASSWORD=secret twistd -ny examples/login.tac
    echo hi | webtransport https://localhost:4433/greet -k -H "Authorization: Basic $(
        printf demo:secret | base64)"
"""

import os
from typing import Any

from klein import Klein
from twisted.application.service import Application
from twisted.cred.checkers import InMemoryUsernamePasswordDatabaseDontUse
from twisted.cred.portal import IRealm, Portal
from twisted.web.guard import BasicCredentialFactory, HTTPAuthSessionWrapper
from twisted.web.resource import IResource
from twisted.web.server import Request, Site
from zope.interface import implementer

from twisted_webtransport import (
    ServerCertificate,
    SessionFactory,
    WebTransportResource,
    WebTransportServerFactory,
    WebTransportService,
    WebTransportSession,
    WebTransportStream,
)


class Greeter(WebTransportSession):
    def __init__(self, user: bytes) -> None:
        self.user = user

    async def bidirectionalStreamReceived(self, stream: WebTransportStream) -> None:
        stream.write(self.user + b" said " + await stream.readAll(1000))
        stream.finish()


class Account:
    app = Klein()

    def __init__(self, user: bytes) -> None:
        self.user = user

    @app.route("/")
    def home(self, request: Request) -> bytes:
        request.setHeader("content-type", "text/plain")
        return b"Welcome, " + self.user

    @app.route("/greet")
    def greet(self, request: Request) -> WebTransportResource:
        return WebTransportResource(SessionFactory.forSession(lambda: Greeter(self.user)))


@implementer(IRealm)
class Realm:
    def requestAvatar(self, avatarId: bytes, mind: Any, *interfaces: Any) -> Any:
        return IResource, Account(avatarId).app.resource(), lambda: None


users = InMemoryUsernamePasswordDatabaseDontUse(demo=os.environ["PASSWORD"].encode())
site = Site(HTTPAuthSessionWrapper(Portal(Realm(), [users]), [BasicCredentialFactory(b"demo")]))

application = Application("login")
WebTransportService(
    WebTransportServerFactory(site=site),
    os.environ.get("LISTEN", "tcp:4433:interface=127.0.0.1"),
    ServerCertificate.development(),
).setServiceParent(application)
