"""
The interface between sessions and carriers, and the limits, credit and memory that both
obey.

- C{interface} is what a session and its carrier ask of each other.
- C{incoming} and C{outgoing} are the same for a server and for a client.
- C{limits} has the user's settings, C{budget} shares out a connection's memory, and
  C{credit} decides how much the peer may send.
- C{queues} holds bytes, datagrams, and streams that wait to send.
- C{fields}, C{headers} and C{varint} are the encodings that carriers share.
"""
