"""
The carrier that runs capsules over a WebSocket, for networks that block UDP.
"""
