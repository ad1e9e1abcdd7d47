"""
What every connection needs, whichever carrier runs on it.

This layer alone decides whether a peer is alive, and when a close is complete.
A carrier supplies only the bytes on the wire.

 - C{link}: guarding, flushing, the flood count, and waiting for the socket to go.
 - C{liveness}: the timer that ends a dead peer.
 - C{connect}: a session's life, from its request to its confirmed close.
 - C{requests}: a client's request that awaits its answer.
 - C{tcp}: the link that HTTP/2 and WebSockets share, as both run on TCP.
 - C{pings}, C{backlog}: evidence that a peer on TCP is reading.
 - C{tcpsession}, C{receipts}: confirming one session's close by those pings.
 - C{capsules}: the one carrier of capsules, under both of those.
"""
