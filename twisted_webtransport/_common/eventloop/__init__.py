"""
Working with asyncio.

C{loops} finds the event loop that goes with a reactor, C{fake} is the one that goes with a fake
clock, and C{hooks} runs an application's hooks on it as Tasks.
"""
