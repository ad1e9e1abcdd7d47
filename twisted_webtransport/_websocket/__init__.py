"""
The carrier that runs capsules over a WebSocket, for networks that block UDP.

- handshake, heads: the opening handshake's rules, and its HTTP/1.1 bytes at a server.
- subprotocols: the names that mark a WebSocket as a session, and choose its dialect.
- client: a client's connection, from its request onwards.
- request: a server's view of a handshake, as a request for a session.
- upgraded: a server's HTTP/1.1 connection, once it has asked for a session.
- codec: the bytes of frames, by wsproto, with faster masking.
- frames: the open WebSocket, with its pings and its Close frame.
- carrier, polyfill: one session's capsules in messages, and the polyfill's framing of them.
"""
