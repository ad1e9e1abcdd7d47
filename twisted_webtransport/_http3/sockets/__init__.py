"""
UDP sockets as QUIC needs them. Nothing here needs aioquic.
"""
