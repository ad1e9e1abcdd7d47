"""
The protocol without I/O: nothing in this package uses Twisted or a clock.
"""
