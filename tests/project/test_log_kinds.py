"""
The manual's table of logs lists exactly the kinds that the code logs.
"""

import ast
import re

from twisted.trial.unittest import SynchronousTestCase

from ..support.processes import ROOT

# The functions that take a kind as a positional argument.
LOGGERS = re.compile(r"warn|emit|note|log", re.IGNORECASE)
KIND = re.compile(r"[a-z]+(-[a-z]+)*")


def candidates(call):
    """The arguments of a call that may be a log event's kind."""
    yield from (each.value for each in call.keywords if each.arg == "kind")
    function, arguments = call.func, call.args
    if ast.unparse(function) == "partial":
        function, *arguments = arguments
    if LOGGERS.search(ast.unparse(function).rpartition(".")[2]):
        # A level or a session may come first.
        yield from [each for each in arguments[:2] if isinstance(each, ast.Constant)][:1]


def kindsInTheCode():
    for path in (ROOT / "twisted_webtransport").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            for each in candidates(node) if isinstance(node, ast.Call) else ():
                if isinstance(each, ast.Constant) and KIND.fullmatch(str(each.value)):
                    yield each.value


class LogKinds(SynchronousTestCase):
    def test_table(self):
        page = (ROOT / "docs/deployment.md").read_text()
        table = page.partition("| `kind` |")[2].partition("\n\n")[0]
        cells = [row.split("|")[1] for row in table.splitlines()[2:]]
        self.assertEqual(set(re.findall(r"`([\w-]+)`", " ".join(cells))), set(kindsInTheCode()))
