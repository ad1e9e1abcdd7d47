"""
Saying in one line where the application's code failed.
"""

from __future__ import annotations

import os
import sys
from pathlib import Path
from traceback import walk_tb

from twisted.python.reflect import safe_str

from ..._common.redaction import redacted

# An error that passes only through these packages did not come from the application's code.
_NOT_THE_APPLICATION = {*sys.stdlib_module_names, "twisted", "twisted_webtransport"}
_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}


def describeError(error: Exception) -> str:
    """Give an error's message, with its type, file and line if the application's code raised it."""
    if isinstance(error, SyntaxError) and error.filename and os.path.isfile(error.filename):
        # The faulty file never ran, so it is not in the traceback.
        message, place = error.msg, f"{error.filename}, line {error.lineno}"
    else:
        message, place = safe_str(error), _placeOf(error)
    message = str(redacted(message))
    if not place:
        return message
    return f"{type(error).__name__} at {place}" + (f": {message}" if message else "")


def _placeOf(error: Exception) -> str:
    """Name the innermost line of the application, preferring its own files to installed ones."""
    places = [
        (frame.f_code.co_filename, line)
        for frame, line in walk_tb(error.__traceback__)
        if str(frame.f_globals.get("__name__")).partition(".")[0] not in _NOT_THE_APPLICATION
    ]
    if not places:
        return ""
    own = [(file, line) for file, line in places if _LIBRARY_FOLDERS.isdisjoint(Path(file).parts)]
    file, line = (own or places)[-1]
    return f"{file}, line {line}"
