"""
Importing the object that an option names.
"""

from __future__ import annotations

import os
import sys
from pkgutil import resolve_name
from typing import Any

from twisted.python.reflect import namedAny

from ..operations.tracebacks import describeError


def importNamed(name: str) -> Any:
    """
    Import C{module:name} or C{module.name}.

    @raise ValueError: If that fails. It gives the type, file and line of the module's own error.
    """
    # Find modules in the current folder, as "python -m" and trial do. Some installs of twistd leave
    # it off the path.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        return resolve_name(name) if ":" in name else namedAny(name)
    except Exception as error:
        raise ValueError(describeError(error)) from None
