"""
Passing sessions and streams on to other servers.
"""
