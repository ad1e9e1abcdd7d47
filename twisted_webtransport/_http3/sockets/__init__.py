"""
UDP sockets as QUIC needs them. Nothing here needs aioquic.

C{port} has the server's and the client's ports, and C{sendPackets}, through which packets
leave. C{offload} moves many packets in one system call. C{routing} passes packets between
workers. C{udp} is the client's way to the network, which tests replace.
"""
