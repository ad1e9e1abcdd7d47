"""
The carriers for sessions over HTTP/2.

A session is a CONNECT request whose stream stays open. Most dialects send all of the
session as capsules on that stream. The WTHEADERS dialect instead opens an HTTP/2 stream for
each WebTransport stream.

 - connection.py: one connection, which hands events to channels. Start here.
 - client.py, server.py: making and answering requests on a connection.
 - channel.py: the interface of a channel, the owner of one HTTP/2 stream.
 - connect.py: the channel of a CONNECT stream; carriers.py picks its subclass.
 - capsules.py: the subclass for capsules.
 - wtheaders.py, wtstream.py: the subclass for WTHEADERS, and its streams.
 - concurrency.py: sharing the peer's limit on streams between WTHEADERS sessions.
 - engine.py, frames.py: our changes and additions to the h2 library.
"""
