"""
An ordinary request, which Daphne hands to the application.
"""

from __future__ import annotations

import asyncio
from io import SEEK_END, BytesIO
from typing import IO, Any
from urllib.parse import unquote_to_bytes

from daphne.http_protocol import WebRequest  # type: ignore[import-untyped]
from twisted.internet.interfaces import IAddress
from twisted.python.failure import Failure
from twisted.web.error import UnsupportedMethod
from twisted.web.http import datetimeToString

from ..._common.log import log
from .flow import SendGate
from .tasks import Message

# The most bytes of a request's body in one message.
_CHUNK_SIZE = 2**16


class ASGIRequest(WebRequest):  # type: ignore[misc]
    """
    Daphne's request, with flow control. Daphne alone would copy a whole upload from its temporary
    file into memory, and buffer a streamed response without limit.
    """

    def __init__(self, channel: Any, *args: object) -> None:
        # The application parses its own forms.
        super().__init__(channel, *args, parsePOSTFormSubmission=False)
        self._site = channel.site
        self._gate = SendGate()
        self._body: IO[bytes] = BytesIO()
        self._bytesUnread = 0
        self._moreBody = True
        self._over = asyncio.Event()

    def process(self) -> None:
        self._site._runner.whenStarted().addCallbacks(self._dispatch, self._unavailable)

    def _unavailable(self, failure: Failure) -> None:
        self.basic_error(503, b"Service Unavailable", "The application did not start.")

    def _dispatch(self, started: None) -> None:
        if self._over.is_set():
            return
        if not self._renderOwnResource():
            # With this header Daphne lets any client choose the application's root_path.
            self.requestHeaders.removeHeader(b"daphne-root-path")
            # Daphne gets an empty body, and receive() reads the real one.
            self._body, self.content = self.content, BytesIO()  # type: ignore[has-type]
            super().process()

    def _renderOwnResource(self) -> bool:
        """Answer a request for one of the server's own paths, and say whether this was one."""
        self.prepath: list[bytes] = []
        self.postpath = [unquote_to_bytes(each) for each in self.path[1:].split(b"/")]
        resource = self._site.getResourceFor(self)
        if resource is self._site.resource:
            return False
        try:
            body = resource.render(self)
        except UnsupportedMethod:
            return False
        if body:
            self.setHeader(b"content-length", b"%d" % len(body))
        self.write(body)
        self.finish()
        return True

    def finish(self) -> None:
        self._end()
        super().finish()

    def connectionLost(self, reason: Failure) -> None:
        self._end()
        super().connectionLost(reason)

    def _end(self) -> None:
        if self.producer is not None and self.channel is not None:
            self.unregisterProducer()
        self._gate.stopProducing()
        self._body.close()
        self._over.set()

    # As an Exchange.

    def begin(self) -> asyncio.Queue[Message]:
        self._bytesUnread = self._body.seek(0, SEEK_END)
        self._body.seek(0)
        self.registerProducer(self._gate, True)
        # Nothing reads this queue. Daphne puts only the empty body and the disconnect there.
        return asyncio.Queue()

    def addresses(self) -> tuple[IAddress, IAddress]:
        return self.channel.getPeer(), self.channel.getHost()

    def hasTLS(self) -> bool:
        return bool(self.channel.isSecure())

    async def receive(self) -> Message:
        if self._moreBody and not self._over.is_set():
            chunk = self._body.read(_CHUNK_SIZE)
            self._bytesUnread -= len(chunk)
            self._moreBody = self._bytesUnread > 0
            return {"type": "http.request", "body": chunk, "more_body": self._moreBody}
        await self._over.wait()
        return {"type": "http.disconnect"}

    async def send(self, message: Message) -> None:
        if not (self._over.is_set() or self.transport.disconnecting):
            self.handle_reply(message)
            if message["type"] == "http.response.start":
                self._addDate()
        await self._gate.wait()

    def _addDate(self) -> None:
        if not self.responseHeaders.hasHeader(b"date"):
            self.setHeader(b"date", datetimeToString())

    def goAway(self) -> None:
        """Do nothing: a request has until C{drainTimeout} to finish."""

    def applicationEnded(self, failed: bool) -> None:
        if self._over.is_set() or self.transport.disconnecting:
            return
        if not failed:
            log.error(
                "the application did not finish its response at {path!r}",
                kind="application-failed",
                path=self.path[:200].decode(),
            )
        if self.startedWriting:
            # Hang up, so that the client does not take the part for the whole.
            self.loseConnection()
            return
        for name, _ in list(self.responseHeaders.getAllRawHeaders()):
            self.responseHeaders.removeHeader(name)
        self.setResponseCode(500)
        self.setHeader(b"content-type", b"text/plain")
        self.write(b"Internal Server Error\n")
        self.finish()
