"""
A server's TCP connections, until a carrier or the Site has them.

- accepting, pacing: how many connections are accepted, and how many are read, in each turn.
- protocol: one connection, and the choice of HTTP/2, HTTP/1.1 or WebSocket for it.
- http11: an HTTP/1.1 connection, which the Site serves until it asks for a session.
"""
