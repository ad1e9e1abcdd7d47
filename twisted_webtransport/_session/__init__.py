"""
Sessions, streams and factories: the same whatever carries them.

- C{session} and C{stream} are what applications hold, and C{request} begins a session.
- C{driver} joins a session to its carrier. Start reading there.
- C{lifecycle}, C{flow}, C{datagrams}, C{streamqueue} and C{tasks} are the driver's parts.
- C{reader} and C{writer} are the two halves of a stream.
- C{transport} and C{endpoints} run ordinary Twisted protocols on streams.
- C{factory} turns whatever a server was given into a session factory.
"""
