"""
What a TCP or UNIX transport has yet to deliver.

Aborting a connection discards both Twisted's buffer and the kernel's, so the
forwarder looks at the two before it aborts.
"""

from __future__ import annotations

import sys

from twisted.internet.abstract import FileDescriptor
from twisted.protocols.policies import ProtocolWrapper


def isSending(transport: object) -> bool:
    """Whether an abort would discard anything, as far as we can tell."""
    descriptor = _descriptor(transport)
    if descriptor is None:
        return False
    # A transport is among the reactor's writers while its own buffer holds data.
    return unacknowledgedBytes(descriptor) > 0 or descriptor in descriptor.reactor.getWriters()


def unacknowledgedBytes(transport: object) -> int:
    """The size of the kernel's send queue, which only Linux is asked for."""
    descriptor = _descriptor(transport)
    if sys.platform != "linux" or descriptor is None:
        return 0
    # Imported here because Windows has neither module.
    import fcntl
    import termios

    try:
        size = fcntl.ioctl(descriptor.fileno(), termios.TIOCOUTQ, bytes(4))
    except (OSError, ValueError):
        return 0
    return int.from_bytes(size, sys.byteorder)


def _descriptor(transport: object) -> FileDescriptor | None:
    """The connected socket beneath any wrappers, such as TLS, if there is one."""
    while isinstance(transport, ProtocolWrapper):
        transport = transport.transport
    return transport if isinstance(transport, FileDescriptor) and transport.connected else None
