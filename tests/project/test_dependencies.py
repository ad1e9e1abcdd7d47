"""
The libraries that the package declares, and their tested versions.
"""

import ast
import re
import sys
from pathlib import Path

from packaging.requirements import Requirement
from twisted.trial.unittest import SynchronousTestCase

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]
# The libraries that are not named after their modules.
LIBRARY_OF = {"OpenSSL": "pyOpenSSL", "zope": "zope.interface"}
# Declared for another library to import: txredisapi parses with hiredis if it finds it.
USED_INDIRECTLY = {"hiredis"}


def nameIn(requirement):
    return re.sub(r"[_.]", "-", re.match(r"[\w.-]+", requirement)[0]).lower()


def importedBy(path):
    """The top-level modules, wherever in the file they are imported."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (each.name.partition(".")[0] for each in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module.partition(".")[0]


class Declared(SynchronousTestCase):
    def test_everyImport(self):
        """We rely on no library just because another happens to install it."""
        forUsers = [each for name in EXTRAS.keys() - {"test", "lint"} for each in EXTRAS[name]]
        declared = set(map(nameIn, PROJECT["dependencies"] + forUsers)) - USED_INDIRECTLY
        paths = [*ROOT.glob("twisted_webtransport/**/*.py"), *ROOT.glob("twisted/plugins/*.py")]
        modules = {each for path in paths for each in importedBy(path)}
        modules -= {"twisted_webtransport", *sys.stdlib_module_names}
        self.assertEqual({nameIn(LIBRARY_OF.get(each, each)) for each in modules}, declared)


class Constraints(SynchronousTestCase):
    def setUp(self):
        self.text = (ROOT / "constraints.txt").read_text()

    def test_everyLibraryIsPinned(self):
        """Each has an exact version, within its declared range. See scripts/update-constraints."""
        pins = re.findall(r"(?m)^([\w.-]+)==(\S+)", self.text)
        extras = [each for name in EXTRAS.keys() - {"lint"} for each in EXTRAS[name]]
        for each in PROJECT["dependencies"] + extras:
            if nameIn(each) != PROJECT["name"]:
                versions = [version for name, version in pins if nameIn(name) == nameIn(each)]
                self.assertTrue(versions, f"{each} is not pinned")
                for version in versions:
                    self.assertIn(version, Requirement(each).specifier, each)

    def test_noIndexOrPath(self):
        """It holds versions alone, so it works with whichever index pip is set to use."""
        self.assertNotRegex(self.text, r"(?m)://|^-|@")
