"""
What answers the server's ordinary HTTP requests.

- choice: which of the options that name a site was given, and the Site that it makes.
- loading: importing what an option names.
- site, wsgi, asgi, health: the options with those names.
- bodies: the limit on a request's body.
- forwarded: the client's address and scheme, behind a proxy.
- additions: the paths that the server answers ahead of the application.
"""
