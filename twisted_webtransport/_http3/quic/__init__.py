"""
Our changes to aioquic. No other folder knows its private names.
"""
