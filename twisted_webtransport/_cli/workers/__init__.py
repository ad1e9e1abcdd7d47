"""
C{--workers}: a supervisor that holds the sockets and the certificate, and the
processes that serve them.
"""
