"""
Ready-made applications, written on the public API.

  - C{echo}: sends back whatever arrives.
  - C{forward}: the forwarder, which joins streams to a TCP or UNIX service.
    C{serviceconnection} is one such connection, and C{sendqueue} tells what
    its socket has yet to deliver.
  - C{proxy}: the reverse proxy, which joins sessions to another WebTransport
    server. C{proxysession} joins two sessions, and C{pipe} copies one direction
    of one stream between them.
"""
