"""
What every connection needs, whichever carrier runs on it.

This layer alone decides whether a peer is alive, and when a close is complete.
A carrier supplies only the bytes on the wire.

 - C{link}: guarding, flushing, the flood count, and waiting for the socket to go.
 - C{liveness}: the timer that ends a dead peer.
 - C{connect}: a session's life, from its request to its confirmed close.
 - C{tcp}, C{pings}, C{receipts}: what HTTP/2 and WebSockets share, as both run on TCP.
 - C{capsules}: the one carrier of capsules, under both of those.
"""
