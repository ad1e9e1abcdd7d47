"""
What every floor shares: the carrier interface, limits, credit, queues, fields and timers.
"""
