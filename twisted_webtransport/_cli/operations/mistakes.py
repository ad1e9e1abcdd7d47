"""
Naming the mistakes in a command line.
"""

from __future__ import annotations

import getopt
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from typing import Any

from twisted.python.usage import UsageError

from ..._common.log import log

# How web frameworks write a variable part: /*, /{room}, /<room>, /:room, or a regular expression.
_PATTERN = re.compile(r"[*{<^]|/:|/[(\[]|\$$")


def explainUsageError(parser: Any, arguments: Sequence[str], error: UsageError) -> str:
    """Say what C{parser} could not accept, and for a misspelt option, what may have been meant."""
    try:
        _, extra = getopt.getopt(list(arguments), parser.shortOpt, parser.longOpt)
    except getopt.GetoptError as mistake:
        names = [each.rstrip("=") for each in parser.longOpt]
        if len(mistake.opt) == 1 or mistake.opt in names:
            return str(mistake)
        begun = [each for each in names if each.startswith(mistake.opt)]
        if likely := sorted(begun) or get_close_matches(mistake.opt, names, n=1):
            return f"{mistake}; did you mean {' or '.join(f'--{each}' for each in likely)}?"
        return f"{mistake}; put twistd's own options before the word webtransport, or see --help"
    return f"{extra[0]!r} is neither an option nor an option's value" if extra else str(error)


def warnOfRepeats(parser: Any, arguments: Sequence[str]) -> None:
    """Warn of each option that takes one value, but was given several."""
    given, _ = getopt.getopt(list(arguments), parser.shortOpt, parser.longOpt)
    counts = Counter(parser.synonyms.get(option.lstrip("-")) for option, _ in given)
    for name, *_ in parser.optParameters:
        if counts[name] > 1:
            log.warn(
                "{option} is given {count} times, and only the last is used",
                kind="repeated-option",
                option=f"--{name}",
                count=counts[name],
            )


def warnOfPatterns(routes: Iterable[str]) -> None:
    """Warn of each C{PATH=VALUE} whose path seems meant to match many paths."""
    for route in routes:
        path = route.partition("=")[0]
        if _PATTERN.search(path):
            log.warn(
                "the route {path!r} looks like a pattern, but matches only that exact path;"
                " put the part that varies in the query",
                kind="route-pattern",
                path=path,
            )
