"""
The paths that the server answers ahead of the application.

They cannot be children of the root resource, because a root such as a WSGI or Klein application
takes every path, and a guard would ask for a login. So they are added to the Site's lookup.
"""

from __future__ import annotations

from typing import Any

from twisted.web.resource import Resource
from twisted.web.server import Request, Site
from twisted.web.static import File

from ..._web.module import BrowserModuleResource

_MODULE = "webtransport.js"


def addPath(site: Site, path: str, resource: Resource) -> None:
    """Give requests for exactly this path to C{resource}, whatever the Site has there."""
    segments = path.encode().split(b"/")[1:]
    lookUp = site.getResourceFor

    def getResourceFor(request: Request) -> Any:
        return resource if request.postpath == segments else lookUp(request)  # type: ignore[no-untyped-call]

    site.getResourceFor = getResourceFor  # type: ignore[method-assign]


def addBrowserModule(site: Site) -> None:
    """Serve the browser module, unless the root has a child or a file with that name."""
    root = site.resource
    hasChild = isinstance(root, Resource) and _MODULE.encode() in root.children
    hasFile = isinstance(root, File) and root.child(_MODULE).exists()
    if not (hasChild or hasFile):
        addPath(site, f"/{_MODULE}", BrowserModuleResource())
