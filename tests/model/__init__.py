"""
Seeded random programs, and what must hold wherever they run.
"""
