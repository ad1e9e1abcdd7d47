"""
The server: from an accepted connection to a session or a refusal.

- factory, service: the public factory, and the service that listens with it.
- tcp/: accepting TCP connections, and choosing the protocol for each.
- admission: asking the application about a request, and accepting or refusing it.
- routes, origins, proxies: which factory serves a path, which pages may connect, and whose
  forwarding headers are believed.
- registry, unread: limits on connections and on what ended sessions hold.
- shutdown: asking sessions and connections to finish, then closing and aborting them.
- log, metrics: what an operator sees.
"""
