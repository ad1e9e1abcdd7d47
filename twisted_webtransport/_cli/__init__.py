"""
The twistd plugin and the client command: options in, services out.
"""
