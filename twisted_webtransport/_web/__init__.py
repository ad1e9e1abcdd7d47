"""
Sharing a port, and a resource tree, with twisted.web.

- resource: finding a session's factory in a Site's resource tree.
- ordinary: ordinary HTTP/2 requests, served by the Site.
- websocket_bridge: the Site's own WebSockets, when they arrive over HTTP/2.
- websocket_session: a session's WebSocket, when it arrives over HTTP/2.
- body: the HTTP/2 stream, acting as a transport, that those three are built on.
- requests, upgradable: making a Site's requests, and its HTTP/1.1 protocol.
- head: size limits and refusals for the heads of HTTP/1.1 requests.
- plain: the Site for a server that was given none.
- asgi/: the Site that serves an ASGI application.
- module: the resource that serves the browser module.
"""
