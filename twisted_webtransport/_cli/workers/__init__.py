"""
C{--workers}: a supervisor that holds the sockets and the certificate, and the processes that
serve them.

In the supervisor, C{supervisor} starts and replaces workers, C{process} stands for one of them,
and C{metrics} serves their totals. In a worker, C{__main__} starts up and C{worker} serves.
Both sides use C{sockets} to share ports, C{channel} to talk and C{logs} to pass log events on.
"""
