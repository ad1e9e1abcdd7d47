"""
The server: its factory, its protocol and its service.
"""
