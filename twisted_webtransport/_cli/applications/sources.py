"""
Reading an application's source, to learn whether it uses asyncio.

Importing it would tell, but too late: many modules import the reactor, which installs the default.
Nor may a supervisor run the application's code. What this misses is found when the routes are
built, and the start then fails with the remedy.
"""

from __future__ import annotations

import ast
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from importlib.machinery import PathFinder
from importlib.util import find_spec, resolve_name
from pathlib import Path


def setsUseAsyncio(names: Iterable[str]) -> bool:
    """
    Whether the application's own modules set C{useAsyncio} anywhere.

    Its own are those that C{names} lead to by imports, within their packages or the current folder.

    @param names: Each is C{module:name} or C{module.name}.
    """
    toRead = [name.partition(":")[0] for name in names]
    packages = {name.partition(".")[0] for name in toRead}
    seen: set[Path] = set()
    while toRead:
        for path, package in _filesOf(toRead.pop(), packages):
            if path in seen:
                continue
            seen.add(path)
            # The import will report a file that cannot be read.
            with suppress(OSError, SyntaxError, ValueError):
                for node in ast.walk(ast.parse(path.read_bytes())):
                    if _turnsItOn(node):
                        return True
                    toRead += _importedBy(node, package)
    return False


def _filesOf(name: str, packages: set[str]) -> Iterator[tuple[Path, str]]:
    """The source files that importing C{name} would run, each with the name of its package."""
    top, *rest = name.split(".")
    if top in sys.modules:
        # The application has not been imported yet, so this is a library.
        return
    spec = None
    if top in packages:
        # Finding a top-level module runs none of its code.
        with suppress(ImportError, ValueError):
            spec = find_spec(top)
    spec = spec or PathFinder.find_spec(top, [os.getcwd()])
    if spec is None:
        return
    if spec.origin is not None and spec.origin.endswith(".py"):
        yield Path(spec.origin), spec.parent or ""
    for location in spec.submodule_search_locations or ():
        folder, package = Path(location), top
        for part in rest:
            if (module := folder / f"{part}.py").is_file():
                yield module, package
            folder, package = folder / part, f"{package}.{part}"
            if (module := folder / "__init__.py").is_file():
                yield module, package


def _turnsItOn(node: ast.AST) -> bool:
    if not isinstance(node, (ast.Assign, ast.AnnAssign)):
        return False
    if not (isinstance(node.value, ast.Constant) and node.value.value):
        return False
    targets = node.targets if isinstance(node, ast.Assign) else [node.target]
    return any(ast.unparse(each).rpartition(".")[2] == "useAsyncio" for each in targets)


def _importedBy(node: ast.AST, package: str) -> list[str]:
    if isinstance(node, ast.Import):
        return [each.name for each in node.names]
    if isinstance(node, ast.ImportFrom):
        with suppress(ImportError):
            module = resolve_name("." * node.level + (node.module or ""), package)
            return [f"{module}.{each.name}" for each in node.names]
    return []
