"""
C{--site}: the application's own twisted.web site.
"""

from __future__ import annotations

import inspect
from typing import Any

from twisted.web.resource import IResource
from twisted.web.server import Site

from ..._carrier.limits import Limits
from .bodies import BodyLimit

_WANTED = "a Site, a resource, or a function that returns one"


def asSite(named: Any, reactor: Any, limits: Limits, bodies: BodyLimit) -> Site:
    """Make a Site of what C{--site} names. A Site of the application's keeps its own settings."""
    if not (isinstance(named, Site) or IResource.providedBy(named)) and callable(named):
        _checkTakesNoArguments(named)
        named = named()
    if isinstance(named, Site):
        return named
    if IResource.providedBy(named):
        return bodies.applyTo(Site(named, timeout=limits.idleTimeout, reactor=reactor))
    raise ValueError(f"expected {_WANTED}, but got {type(named).__name__}")


def _checkTakesNoArguments(function: Any) -> None:
    try:
        inspect.signature(function).bind()
    except TypeError:
        raise ValueError(
            f"expected {_WANTED}, but this needs arguments. Is it for --wsgi or --asgi?"
        ) from None
