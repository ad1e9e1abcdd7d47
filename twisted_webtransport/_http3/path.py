"""
aioquic on real networks. This uses private names of aioquic's.
"""

from __future__ import annotations

from .handshake import Handshake


class Path(Handshake):
    pass
