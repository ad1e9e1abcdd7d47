"""
A Klein site behind a login, and sessions that know their user.
It needs klein, itsdangerous and the http3 extra.

    PASSWORD=secret twistd -ny examples/login.tac
    TOKEN=$(curl -sk -u demo:secret -X POST https://localhost:4433/account/token)
    echo hi | webtransport "https://localhost:4433/greet?token=$TOKEN" -k

A page's session carries no cookie or password over HTTP/3. So /greet is outside the guard, and
takes a short-lived token that the guarded site gives out. docs/login.md shows the page's side,
where a ReconnectingSession fetches a new token for each attempt.
"""

import os
from typing import Any

from itsdangerous import BadData, URLSafeTimedSerializer
from klein import Klein
from twisted.application.service import Application
from twisted.cred.checkers import InMemoryUsernamePasswordDatabaseDontUse
from twisted.cred.portal import IRealm, Portal
from twisted.web.guard import BasicCredentialFactory, HTTPAuthSessionWrapper
from twisted.web.resource import IResource, Resource
from twisted.web.server import Request, Site
from zope.interface import implementer

from twisted_webtransport import (
    ServerCertificate,
    SessionFactory,
    SessionRequest,
    WebTransportResource,
    WebTransportServerFactory,
    WebTransportService,
    WebTransportSession,
    WebTransportStream,
)
from twisted_webtransport.error import SessionRefused

tokens = URLSafeTimedSerializer(os.urandom(32), salt="greet")


class Greeter(WebTransportSession):
    def __init__(self, user: bytes) -> None:
        self.user = user

    async def bidirectionalStreamReceived(self, stream: WebTransportStream) -> None:
        stream.write(self.user + b" said " + await stream.readAll(1000))
        stream.finish()


class Greeters(SessionFactory):
    def buildSession(self, request: SessionRequest) -> Greeter:
        try:
            user = tokens.loads(request.args.get("token", [""])[0], max_age=30)
        except BadData:
            raise SessionRefused(403) from None
        return Greeter(user.encode())


class Account:
    app = Klein()

    def __init__(self, user: bytes) -> None:
        self.user = user

    @app.route("/")
    def home(self, request: Request) -> bytes:
        request.setHeader("content-type", "text/plain")
        return b"Welcome, " + self.user

    @app.route("/token", methods=["POST"])
    def token(self, request: Request) -> str:
        request.setHeader("content-type", "text/plain")
        return tokens.dumps(self.user.decode())


@implementer(IRealm)
class Realm:
    def requestAvatar(self, avatarId: bytes, mind: Any, *interfaces: Any) -> Any:
        return IResource, Account(avatarId).app.resource(), lambda: None


users = InMemoryUsernamePasswordDatabaseDontUse(demo=os.environ["PASSWORD"].encode())
guard = HTTPAuthSessionWrapper(Portal(Realm(), [users]), [BasicCredentialFactory(b"demo")])
root = Resource()
root.putChild(b"account", guard)
root.putChild(b"greet", WebTransportResource(Greeters()))

application = Application("login")
WebTransportService(
    WebTransportServerFactory(site=Site(root), websocket=True),
    os.environ.get("LISTEN", "tcp:4433:interface=127.0.0.1"),
    ServerCertificate.development(),
    http3=True,
).setServiceParent(application)
