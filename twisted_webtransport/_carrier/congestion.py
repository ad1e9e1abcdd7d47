"""
The names of the congestion controllers that HTTP/3 can send with. Over TCP the kernel chooses.
"""

from __future__ import annotations

from typing import Literal, get_args

CongestionControl = Literal["reno", "cubic", "bbr"]
CONGESTION_CONTROLS: tuple[CongestionControl, ...] = get_args(CongestionControl)
DEFAULT_CONGESTION_CONTROL: CongestionControl = "reno"


def checkCongestionControl(name: object, argument: str = "congestionControl") -> CongestionControl:
    """
    Return C{name} if it is a controller's.

    @param argument: What the error calls the value.
    """
    if name not in CONGESTION_CONTROLS:
        raise ValueError(f"{argument} is one of {', '.join(CONGESTION_CONTROLS)}, not {name!r}")
    return name
