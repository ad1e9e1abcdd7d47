"""
C{--workers}: a supervisor that holds the sockets and the certificate, and the processes that
serve them.

In the supervisor, C{supervisor} starts and replaces workers, C{launch} says how to run one,
C{process} stands for one, C{watchdog} notices one that is stuck, and C{metrics} serves their
totals. In a worker, C{__main__} starts up, C{worker} serves, and C{retirement} says when a
replaced one may drain.
Both sides use C{sockets} to share ports, C{channel} to talk and C{logs} to pass log events on.
"""
