"""
The README and the pages under docs, and a reader who follows them.

A block of code begins with a comment that names its file. A console block has commands and their
output. A browser block has an address, and then the text that the page there shows. In both, "..."
stands for anything.
"""

import os
import re
import shlex
import sys
from pathlib import Path
from typing import NamedTuple

from .processes import ROOT, TWISTD, freePort, program

PAGES = {each.stem: each for each in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}
TEXT = {name: path.read_text() for name, path in PAGES.items()}
FENCED = re.compile(r"(?ms)^([ >]*)(`{3,}|~{3,})([^\n]*)\n(.*?)^\1\2")
FILE_COMMENTS = {"python": r"# (\S+)\n", "html": r"<!-- (\S+) -->\n"}
FILE_COMMENTS |= dict.fromkeys(("js", "jsonc", "ts"), r"// (\S+)\n")
COMMAND = re.compile(r"(?m)^\$ (.*)\n((?:(?!\$ ).*\n)*)")
# This page needs npm and bundlers, so tests.browsers.test_package alone follows it.
BUNDLED_PAGE = "bundlers"
# These need npm packages too, and tests.browsers.test_npm_guides follows them.
NPM_GUIDES = ("front-end-server", "socketio")


class Block(NamedTuple):
    language: str
    body: str

    @property
    def file(self):
        """The name under which a reader saves it, or None."""
        comment = FILE_COMMENTS.get(self.language)
        found = comment and re.match(comment, self.body)
        return found[1] if found else None

    @property
    def commands(self):
        """Each command of a console block, with its output."""
        return COMMAND.findall(self.body) if self.language == "console" else []


def blocks(text):
    """Fenced blocks in order, and then those that are only indented."""
    fenced = [Block(found[3].strip(), found[4]) for found in FENCED.finditer(text)]
    indented = re.findall(r"\n\n((?:(?: {4}|\t).*\n)+)", FENCED.sub("fenced", text))
    return fenced + [Block("indented", each) for each in indented]


def pagesWith(language):
    pages = [name for name in TEXT if name not in (BUNDLED_PAGE, *NPM_GUIDES)]
    return [name for name in pages if language in dict(blocks(TEXT[name]))]


def pattern(expected):
    return "(?s)" + ".*".join(map(re.escape, expected.strip().split("...")))


class Reader:
    """Follows one page in a folder of its own, on free loopback ports."""

    def __init__(self, case, page, folder=None, env=()):
        self._case = case
        self._folder = folder or Path(case.mktemp()).absolute()
        self._env = dict(env)
        self._folder.mkdir()
        ports = {each: str(freePort()) for each in ("4433", "5173", "9100")}
        self._port = ports["4433"]
        self._server = None
        self.hash = None
        self.blocks = blocks(re.sub("|".join(ports), lambda found: ports[found[0]], TEXT[page]))

    def save(self, block):
        if block.file:
            file = self._folder / block.file
            file.parent.mkdir(exist_ok=True)
            file.write_text(block.body)

    async def enter(self, command, expected):
        """Type a command. A server goes on running, in place of the last one."""
        await (self._serve if command.startswith("twistd") else self._run)(command, expected)

    async def finish(self):
        """Stop the server, which must have logged no failure."""
        if self._server is not None:
            await self._server.stop()
            self._case.assertNotIn("Traceback", self._server.text)

    async def _serve(self, command, expected):
        await self.finish()
        words = shlex.split(command)[1:]
        if "webtransport" in words:
            words += ["--interface", "127.0.0.1", "--port", self._port]
        server = self._server = self._case.spawn(*TWISTD, "--pidfile=", *words, cwd=self._folder)
        self.hash = (await server.prints(r"SHA-256: (\w{64})"))[1]
        self._case.assertRegex(server.text, pattern(expected))

    async def _run(self, command, expected):
        if "curl" in command:
            program("curl")
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        env = {"PATH": path, "no_proxy": "*", "HASH": self.hash or "", **self._env}
        done = await self._case.execute("/bin/sh", "-c", command, cwd=self._folder, env=env)
        self._case.assertTrue(
            re.fullmatch(pattern(expected), done.text.strip()), f"$ {command}\n{done.text}"
        )
