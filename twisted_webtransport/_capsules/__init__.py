"""
The capsule protocol, over any byte pipe. Nothing here does I/O or reads a clock.

A capsule is a type, a length and a value. A session's streams, datagrams and credit all
travel as capsules on one ordered pipe: an HTTP/2 CONNECT stream or a WebSocket.

 - session.py: one session, and its incoming stream data. Start here.
 - control.py: what each incoming control capsule does.
 - output.py: what is sent next, including grants of credit.
 - receipts.py: telling a page how many of its bytes have arrived.
 - streams.py: the state of a stream, and the counts of streams.
 - capsules.py: the wire format and its parser.
 - dialects.py: how the drafts and real peers differ.
 - negotiation.py: choosing a dialect and the first credit from SETTINGS.
 - detection.py: correcting that choice from the capsules that arrive.
 - trace.py: a line of text for each capsule.
"""
