"""
The server: from an accepted connection to a session or a refusal.

- factory, service: the public factory, and the service that listens with it.
- accepting, pacing: how many TCP connections are accepted, and how many are read, in each turn.
- protocol: one TCP connection, and the choice of HTTP/2, HTTP/1.1 or WebSocket for it.
- http11: an HTTP/1.1 connection, which the Site serves until it asks for a session.
- admission: asking the application about a request, and accepting or refusing it.
- routes, origins, proxies: which factory serves a path, which pages may connect, and whose
  forwarding headers are believed.
- registry, unread: limits on connections and on what ended sessions hold.
- shutdown: asking sessions and connections to finish, then closing and aborting them.
- log, metrics: what an operator sees.
"""
