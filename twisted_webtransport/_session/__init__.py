"""
Sessions, streams and factories: the same whatever carries them.
"""
