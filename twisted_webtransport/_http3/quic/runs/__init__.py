"""
Runs: consecutive packets of one stream, for which aioquic's bookkeeping is done once.
"""
