"""
The client: URLs, choosing a transport, pooling and reconnecting.
"""
