"""
Groups of sessions, and the Redis relay that joins them across processes.
"""
