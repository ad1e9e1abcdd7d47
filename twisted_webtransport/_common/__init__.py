"""
Helpers that know nothing of WebTransport: Deferreds, clocks, timers, logs and addresses.
"""
