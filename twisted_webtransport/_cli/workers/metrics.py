"""
The totals of all workers, as one page of metrics.
"""

from __future__ import annotations

from collections import Counter

from twisted.internet.defer import Deferred
from twisted.web.server import NOT_DONE_YET, Request

from ..._server.metrics import Figures, MetricsResource
from .supervisor import Supervisor


class TotalsResource(MetricsResource):
    """Asks the workers for fresh figures before it answers each request."""

    def __init__(self, supervisor: Supervisor) -> None:
        self._supervisor = supervisor
        self._latest: Figures = Counter(), {}
        super().__init__(supervisor.factory)

    def _figures(self) -> Figures:
        return self._latest

    def render_GET(self, request: Request) -> int:  # type: ignore[override]
        Deferred.fromCoroutine(self._answer(request))
        return NOT_DONE_YET

    async def _answer(self, request: Request) -> None:
        gone = request.notifyFinish().addErrback(lambda _: None)
        self._latest = await self._supervisor.measure()
        if not gone.called:
            request.write(super().render_GET(request))
            request.finish()
