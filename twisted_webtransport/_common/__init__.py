"""
Small helpers that know nothing of WebTransport's protocols.

- Time: C{clock} ignores steps of the wall clock, and C{pauses} leaves out this process's own
  pauses. C{timers} has deadlines, C{batch} shares a timer, and C{tokenbucket} limits a rate.
- Twisted's contracts: C{deferreds}, C{producers} and C{threads}.
- What people give us and read: C{addresses}, C{arguments}, C{redaction} and C{log}.
- Memory: C{cycles} breaks reference cycles.
"""
