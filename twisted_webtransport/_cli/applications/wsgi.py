"""
C{--wsgi}: a WSGI application, run by Twisted's WSGIResource on threads of its own.
"""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable
from functools import partial
from threading import Thread
from typing import Any

from twisted.internet.address import IPv4Address, IPv6Address
from twisted.internet.defer import Deferred
from twisted.internet.defer import TimeoutError as TimedOut
from twisted.python.threadpool import ThreadPool
from twisted.web.resource import Resource
from twisted.web.server import Request, Site
from twisted.web.wsgi import WSGIResource

from ..._carrier.limits import Limits
from ..._common.log import log
from ..._common.shutdown import shutdownHooksOf
from .bodies import BodyLimit

THREADS = 10
# The most requests that may wait for a thread. Any more get 503.
MOST_WAITING = 1000
# How long shutdown waits for views that are still running after every connection has closed.
STOP_SECONDS = 3.0
# WSGIResource needs a host and a port at each end, and a UNIX socket has neither.
_NO_ADDRESS = IPv4Address("TCP", "", 0)


def wsgiSite(application: Any, reactor: Any, limits: Limits, bodies: BodyLimit) -> Site:
    _checkIsWSGI(application)
    root = _Gateway(reactor, _Threads(reactor), application)
    # The application parses its own forms. Twisted would do so first, in memory.
    site = Site(root, timeout=limits.idleTimeout, reactor=reactor, parsePOSTFormSubmission=False)
    return bodies.applyTo(site)


def _checkIsWSGI(application: Any) -> None:
    wanted = "expected a WSGI application, which takes (environ, start_response)"
    if not callable(application):
        raise ValueError(f"{wanted}, but got {type(application).__name__}")
    if any(map(inspect.iscoroutinefunction, (application, type(application).__call__))):
        raise ValueError(f"{wanted}, but this is asynchronous. Is it for --asgi?")
    try:
        inspect.signature(application, follow_wrapped=False).bind({}, print)
    except TypeError:
        raise ValueError(f"{wanted}, but this takes other arguments") from None
    except ValueError:
        # A function that is written in C may have no signature to check.
        pass


class _Threads:
    """
    A thread pool that starts with the first request, which is after twistd has forked.

    It is not the reactor's pool, for two reasons. Slow views would hold up host name lookups.
    And the reactor blocks while it stops its pool, so a view that then writes would hang it.
    """

    def __init__(self, reactor: Any) -> None:
        self._reactor = reactor
        self._pool: ThreadPool | None = None
        self._shutdownHooks = shutdownHooksOf(reactor)
        # Requests that are on a thread, or waiting for one.
        self._unfinished = 0

    @property
    def isFull(self) -> bool:
        return self._unfinished >= THREADS + MOST_WAITING

    def callInThread(self, function: Callable[[], None]) -> None:
        if self._pool is None:
            self._pool = ThreadPool(0, THREADS, "wsgi")
            # A view that never returns must not keep the process from exiting.
            self._pool.threadFactory = partial(Thread, daemon=True)  # type: ignore[assignment]
            self._pool.start()
            self._shutdownHooks.add(self._stop)
        self._unfinished += 1
        self._pool.callInThreadWithCallback(
            lambda succeeded, result: self._reactor.callFromThread(self._finished), function
        )

    def _finished(self) -> None:
        self._unfinished -= 1

    async def _stop(self) -> None:
        pool, self._pool = self._pool, None
        self._shutdownHooks.discard(self._stop)
        assert pool is not None
        stopped: Deferred[None] = Deferred()

        def join() -> None:
            pool.stop()
            self._reactor.callFromThread(stopped.callback, None)

        # The views need the reactor in order to finish, so another thread waits for them.
        Thread(target=join, daemon=True).start()
        try:
            await stopped.addTimeout(STOP_SECONDS, self._reactor)
        except TimedOut:
            log.warn(
                "shutdown ran out of time: abandoning {count} WSGI request(s)",
                kind="shutdown-timeout",
                count=self._unfinished,
            )


class _Gateway(Resource):
    """Makes each request fit for WSGI, and passes it to the application."""

    isLeaf = True

    def __init__(self, reactor: Any, threads: _Threads, application: Any) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self._threads = threads
        self._application = application
        self._resource = WSGIResource(reactor, threads, self._call)

    def _call(self, environ: dict[str, Any], startResponse: Any) -> Any:
        # Twisted says that no other process runs the application, but other workers may.
        environ["wsgi.multiprocess"] = True
        return self._application(environ, startResponse)

    def render(self, request: Request) -> Any:
        if request.method == b"CONNECT":
            # This asks for a session at a path with no route, which no view could serve.
            request.setResponseCode(404)
            return b""
        if self._threads.isFull:
            request.setResponseCode(503)
            request.setHeader(b"content-type", b"text/plain")
            return b"Too many requests are waiting.\n"
        _mendHeaders(request)
        _mendAddresses(request)
        return self._resource.render(request)


def _mendHeaders(request: Request) -> None:
    headers = request.requestHeaders
    # WSGI spells "-" as "_", so a client's X_User could pass for the X-User that a proxy sets.
    for name, _ in list(headers.getAllRawHeaders()):
        if b"_" in name:
            headers.removeHeader(name)
    # HTTP/2 may send each cookie in a header of its own, which Twisted would join with commas.
    if cookies := headers.getRawHeaders(b"cookie"):
        headers.setRawHeaders(b"cookie", [b"; ".join(cookies)])
    # Django reads nothing of a body whose length is not stated. The whole body is here by now.
    assert request.content is not None
    if length := request.content.seek(0, os.SEEK_END):
        request.content.seek(0)
        headers.setRawHeaders(b"content-length", [b"%d" % length])
        headers.removeHeader(b"transfer-encoding")


def _mendAddresses(request: Request) -> None:
    if not isinstance(request.client, (IPv4Address, IPv6Address)):
        request.client = _NO_ADDRESS
    if not isinstance(request.host, (IPv4Address, IPv6Address)):
        request.host = _NO_ADDRESS
