"""
The capsule protocol, over any byte pipe. Nothing here does I/O or reads a clock.
"""
