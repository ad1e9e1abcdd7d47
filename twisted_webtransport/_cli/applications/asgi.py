"""
C{--asgi}: an ASGI application, such as FastAPI's or Django's.
"""

from __future__ import annotations

import inspect
from typing import Any

from twisted.web.server import Site

from ..._carrier.limits import Limits
from ..._web.asgi.site import ASGISite, takesArguments
from .bodies import BodyLimit


def asgiSite(named: Any, reactor: Any, limits: Limits, bodies: BodyLimit) -> Site:
    _checkIsASGI(named)
    return bodies.applyTo(ASGISite(named, timeout=limits.idleTimeout, reactor=reactor))


def _checkIsASGI(named: Any) -> None:
    """Give the remedy for each common mistake. L{ASGISite} refuses the rest."""
    if takesArguments(named, 3):
        return
    wanted = "expected an ASGI application, which takes (scope, receive, send)"
    if inspect.ismodule(named):
        raise ValueError(
            f"{wanted}, but this is a module. Name the application in it,"
            f" as in --asgi {named.__name__}:app"
        )
    if takesArguments(named, 0):
        name = getattr(named, "__name__", "factory")
        raise ValueError(
            f"{wanted}, but this looks like a factory."
            f" Put app = {name}() in its module, and name app instead"
        )
    if takesArguments(named, 2):
        raise ValueError(f"{wanted}, but this takes two arguments. Is it for --wsgi?")
