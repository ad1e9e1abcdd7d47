"""
Sharing a port, and a resource tree, with twisted.web.
"""
