"""
Congestion control. Reno and CUBIC are aioquic's, and BBR is ours. Nothing here does I/O.

 - C{bbr}: BBR's states, and the window and pace that each one sets.
 - C{model}: what BBR has learned of the path.
 - C{delivery}: measures the rate at which the path delivers.
 - C{pacer}: keeps to BBR's pace.
"""

from aioquic.quic.congestion.base import register_congestion_control

from ...._carrier.congestion import CongestionControl
from .bbr import BBR
from .pacer import RatePacer

__all__ = ["BBR", "RatePacer", "registeredName"]

# The whole process shares aioquic's registry, so "bbr" is left for aioquic or the application.
_BBR_NAME = "twisted_webtransport.bbr"
register_congestion_control(_BBR_NAME, BBR)


def registeredName(congestionControl: CongestionControl) -> str:
    """The name by which aioquic knows a controller."""
    return _BBR_NAME if congestionControl == "bbr" else congestionControl
