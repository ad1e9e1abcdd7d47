"""
The client: URLs, choosing a carrier, pooling and reconnecting.

- C{client} opens sessions, and C{options} types its keywords.
- C{request} checks the caller's arguments, and builds the CONNECT request.
- C{pool} shares connections, and C{race} tries several ways to make one.
- C{reconnect} keeps a session open.
"""
