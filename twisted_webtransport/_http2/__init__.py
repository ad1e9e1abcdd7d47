"""
The bindings that carry sessions over HTTP/2.
"""
