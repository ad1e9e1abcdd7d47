"""
What an operator expects of the server's command: logs that a program can read, a count of
workers that fits the machine, a quick way to stop, and mistakes that are named.
"""
