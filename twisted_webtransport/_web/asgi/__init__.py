"""
Serving an ASGI application. Daphne turns requests and WebSockets into ASGI's messages.

- site: L{ASGISite}, the public class.
- runner: the application's part in the life of a server, from start-up to shutdown.
- lifespan: the lifespan protocol, which Daphne lacks.
- instances: the Task for each request and WebSocket, and its scope.
- http, websocket: Daphne's two protocols, with flow control. Only these need the C{asgi} extra.
- flow: making C{send} wait for a slow client.
- tasks: ASGI's types, and starting a Task.

Nothing here imports C{daphne.server}. That import replaces the process's reactor, and its
C{Server} expects to own the ports, the log and the reactor's run.
"""
