"""
The carriers that carry sessions over HTTP/2.
"""
