"""
The interface between sessions and carriers, and the limits, credit and memory that both obey.
"""
