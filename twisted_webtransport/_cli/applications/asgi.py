"""
C{--asgi}: an ASGI application, such as FastAPI's or Django's.
"""

from __future__ import annotations

from typing import Any

from twisted.web.server import Site

from ..._carrier.limits import Limits
from ..._web.asgi.site import ASGISite


def asgiSite(named: Any, reactor: Any, limits: Limits) -> Site:
    return ASGISite(named, timeout=limits.idleTimeout, reactor=reactor)
