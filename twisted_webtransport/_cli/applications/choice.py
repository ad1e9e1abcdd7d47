"""
The choice between the options that say what answers ordinary HTTP requests.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

from twisted.web.resource import Resource
from twisted.web.server import Site
from twisted.web.static import File

from ..._carrier.limits import Limits
from ..._common.redaction import redacted
from ..._server.proxies import TrustedProxies
from ..._tls.certificate import ServerCertificate
from ..._web.module import BrowserModuleResource
from ..._web.plain import BodylessSite
from ..operations.tracebacks import describeError
from ..options import Options
from ..page import EchoPage
from .additions import addBrowserModule
from .asgi import asgiSite
from .bodies import BodyLimit
from .forwarded import describeClients
from .loading import importNamed
from .site import asSite
from .wsgi import wsgiSite

# Each option that names an application, and the function that makes a Site of the imported object.
_APPLICATIONS: dict[str, Callable[[Any, Any, Limits, BodyLimit], Site]] = {
    "site": asSite,
    "wsgi": wsgiSite,
    "asgi": asgiSite,
}


def chosenOption(options: Options) -> str | None:
    """
    Name the option that gives the site, if any does. This imports nothing.

    @raise ValueError: If several do.
    """
    given = [name for name in (*_APPLICATIONS, "path") if options[name] is not None]
    if len(given) > 1:
        names = " and ".join(f"--{name}" for name in given)
        raise ValueError(f"{names} each say what answers ordinary requests; give only one")
    return given[0] if given else None


def hasApplication(options: Options) -> bool:
    return chosenOption(options) in _APPLICATIONS


def buildSite(
    options: Options,
    reactor: Any,
    limits: Limits,
    bodies: BodyLimit,
    certificate: ServerCertificate | None,
) -> Site | None:
    """
    Build the Site: an application, static files, the echo page, or none.

    This runs the application's code, so a supervisor must not call it.
    """
    option = chosenOption(options)
    if option in _APPLICATIONS:
        return _applicationSite(option, options, reactor, limits, bodies)
    root: Resource
    if option == "path":
        root = _folder(options["path"])
    elif any(options[each] for each in ("route", "forward", "proxy")):
        return None
    else:
        root = EchoPage(certificate, options["http3"], options["websocket"])
    if options["websocket"]:
        root.putChild(b"webtransport.js", BrowserModuleResource())
    return BodylessSite(root, timeout=limits.idleTimeout, reactor=reactor)  # type: ignore[no-untyped-call]


def _applicationSite(
    option: str, options: Options, reactor: Any, limits: Limits, bodies: BodyLimit
) -> Site:
    name = options[option]
    try:
        site = _APPLICATIONS[option](importNamed(name), reactor, limits, bodies)
    except Exception as error:
        raise ValueError(f"--{option} {redacted(name)}: {describeError(error)}") from None
    if options["websocket"]:
        addBrowserModule(site)
    describeClients(site, TrustedProxies(options["trusted-proxy"]))
    return site


def _folder(path: str) -> File:
    path = os.path.expanduser(path)
    if not os.path.isdir(path):
        raise ValueError(f"--path {path}: that is not a folder")
    return File(path)
