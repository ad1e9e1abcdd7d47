"""
Ready-made applications, written on the public API.
"""
