"""
Cells that fail through the peer's fault, and the evidence that each run must show.
"""

import re
from dataclasses import dataclass


@dataclass(frozen=True)
class Fault:
    """
    @ivar shows: Matches the record once the case has got as far as the fault.
    @ivar lacks: What a sound peer would have put in the record after that.
    @ivar isRace: Whether the case may pass by luck.
    """

    cause: str
    evidence: str
    shows: str
    lacks: str
    isRace: bool = False

    def reached(self, record):
        return re.search(self.shows, record) is not None

    def explains(self, record):
        return self.reached(record) and not re.search(self.lacks, record)


def _both(peer, faults):
    return {(f"{peer} {role}", k): v for role in ("client", "server") for k, v in faults.items()}


_NODE = {
    "drain, theirs": Fault(
        "Node's `notifySessionDraining()` is empty for HTTP/2 (`lib/http2/session.js`).",
        "No WT_DRAIN_SESSION arrives.",
        "'ready'",
        "< WT_DRAIN",
    ),
    "drain, ours": Fault(
        "Node grants no credit after a drain capsule (`lib/http2/flowcontroller.js`), so we send "
        "it none.",
        "It takes 1 MB after our drain, and is not told of the drain.",
        "data arrived after the drain",
        "> WT_DRAIN|'draining'",
    ),
}
_NO_MORE_DATA = Fault(
    "webtransport-py never raises its first limit on session data.",
    "It grants 1,048,576 bytes. We send them and WT_DATA_BLOCKED, and no grant follows.",
    "> WT_DATA_BLOCKED limit=1048576",
    "< WT_MAX_DATA limit=(?!1048576)",
)
_PYTHON = {
    "3 MB, ours": _NO_MORE_DATA,
    "3 MB during shutdown": _NO_MORE_DATA,
    "120 streams, ours": Fault(
        "webtransport-py never raises its first limit on streams.",
        "It grants 100. They finish in both directions, we send WT_STREAMS_BLOCKED, and no "
        "grant follows.",
        "> WT_STREAMS_BLOCKED_BIDI limit=100",
        "< WT_MAX_STREAMS_BIDI limit=(?!100)",
    ),
    "close, theirs": Fault(
        "webtransport-py's `close_session()` does not send its capsule.",
        "No WT_CLOSE_SESSION arrives, so we report a clean close with code 0.",
        "'ready'",
        "< WT_CLOSE",
    ),
}
_NO_FIN = "Firefox never sends FIN: `Http2WebTransportStream::SendFin` is empty."
_IGNORES = (
    "Firefox only logs FIN, close and drain capsules (`Http2WebTransportSessionImpl::OnCapsule`)."
)
_NO_CODE = "Firefox does not pass a stream's error code on."
_FIREFOX = {
    "FIN, theirs": Fault(
        _NO_FIN, "The data arrives, and no FIN.", "< WT_STREAM.*bytes=13", "< .* FIN"
    ),
    "FIN, ours": Fault(_IGNORES, "We send FIN, and its stream stays open.", "> .* FIN", "'fin'"),
    "120 streams, theirs": Fault(
        _NO_FIN,
        "Its first 100 streams never end, so they hold our limit.",
        "< WT_STREAM.* stream=396 ",
        "< .* FIN",
    ),
    "120 streams, ours": Fault(
        _IGNORES,
        "It takes 16 streams, sees none of them end, and grants no more.",
        "> WT_STREAMS_BLOCKED_BIDI limit=16",
        "< WT_MAX_STREAMS",
    ),
    "reset, ours": Fault(
        _NO_CODE, "We send 42. It reports the reset, with 0.", "'reset'.*'code': 0", "'code': 42"
    ),
    "stop-sending, ours": Fault(
        _NO_CODE, "We send 44. It reports the stop, with 0.", "'stopped'.*'code': 0", "'code': 44"
    ),
    "close, ours": Fault(
        _IGNORES, "We send the capsule, and it reports no code.", "> WT_CLOSE_SESSION", "'code': 46"
    ),
    "drain, theirs": Fault(
        "Firefox's `nsIWebTransport` has no way to send a drain.",
        "There is no method to call.",
        "no way to drain",
        "< WT_DRAIN",
    ),
    "drain, ours": Fault(
        _IGNORES,
        "We send the capsule, and it reports nothing. It still takes 1 MB.",
        "(?s)> WT_DRAIN.*data arrived after the drain",
        "'draining'",
    ),
}
_NO_DRAIN = "web-transport-quinn's API has no drain."
_QUINN = {
    "drain, theirs": Fault(
        _NO_DRAIN, "There is no method to call.", "no way to drain", "'draining'"
    ),
    "drain, ours": Fault(
        _NO_DRAIN,
        "It takes 1 MB after our drain, and reports nothing.",
        "data arrived after the drain",
        "'draining'",
    ),
}
_LOST_REFUSAL = Fault(
    "web-transport-quinn's `reject()` closes the connection before its response has gone.",
    "The QUIC connection is closed with code 0, and no status has come. It is a race, so a 404 "
    "is allowed too.",
    "closed with code 0x0,",
    "SessionRefused",
    isRace=True,
)

FAULTS = {
    **_both("Node", _NODE),
    **_both("webtransport-py", _PYTHON),
    **{("Firefox client", case): fault for case, fault in _FIREFOX.items()},
    **_both("web-transport-quinn", _QUINN),
    ("web-transport-quinn server", "refusal"): _LOST_REFUSAL,
}
