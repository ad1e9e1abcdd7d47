"""
The HTTP/3 carrier. Its modules need the C{http3} extra; this one does not.
"""

from importlib.util import find_spec

from ..error import NotSupported


def requireHTTP3() -> None:
    if find_spec("aioquic") is None:
        raise NotSupported("HTTP/3 needs aioquic: install twisted-webtransport[http3]")
