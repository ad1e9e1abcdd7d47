"""
The README and the pages under docs: their code runs, and their tables match the product.
"""

import os
import re
import shlex
import sys
from dataclasses import fields
from pathlib import Path

from twisted.python.reflect import namedAny
from twisted.trial.unittest import SynchronousTestCase

from twisted_webtransport import Limits
from twisted_webtransport._cli.arguments import parser
from twisted_webtransport._cli.options import Options
from twisted_webtransport._common.limits import optionFor

from ..support.processes import ROOT, TWISTD, LiveCase, freePort, program

PAGES = {each.stem: each for each in (ROOT / "README.md", *ROOT.glob("docs/*.md"))}
TEXT = {name: path.read_text() for name, path in PAGES.items()}
BLOCK = re.compile(r"^```(python|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def pattern(expected):
    return ".*".join(map(re.escape, expected.strip().split("...")))


class Code(LiveCase):
    async def follow(self, page):
        """Save each file and type each command, as a reader would, but on free loopback ports."""
        program("curl")
        folder, text = Path(self.mktemp()).absolute(), TEXT[page]
        folder.mkdir()
        ports = {each: str(freePort()) for each in ("4433", "9100")}
        text = re.sub("|".join(ports), lambda found: ports[found[0]], text)
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        env, server, typed = {"PATH": path, "no_proxy": "*"}, None, ""
        for language, body in BLOCK.findall(text):
            if language == "python":
                (folder / re.match(r"# (\S+)\n", body)[1]).write_text(body)
                continue
            for command, expected in re.findall(r"^\$ (.*)\n((?:[^$].*\n)*)", body, re.MULTILINE):
                typed += command
                if command.startswith("twistd"):
                    if server is not None:
                        await server.stop()
                    words = shlex.split(command)[1:]
                    if "webtransport" in words:
                        words += ["--interface", "127.0.0.1", "--port", ports["4433"]]
                    server = self.spawn(*TWISTD, "--pidfile=", *words, cwd=folder)
                    env["HASH"] = (await server.prints(r"SHA-256: (\w{64})"))[1]
                    self.assertRegex(server.text, f"(?s){pattern(expected)}")
                else:
                    done = await self.execute("/bin/sh", "-c", command, cwd=folder, env=env)
                    self.assertRegex(done.text.strip(), rf"(?s)\A{pattern(expected)}\Z")
        self.assertNotIn("Traceback", server.text if server else "")
        for each in re.findall(r"^```python\n# (\w+)", text, re.MULTILINE):
            self.assertIn(each, typed)


for _name in TEXT:
    if BLOCK.search(TEXT[_name]):
        setattr(Code, f"test_{_name.replace('-', '_')}", lambda self, n=_name: self.follow(n))


class Tables(SynchronousTestCase):
    def test_options(self):
        """The reference has each option of both commands, and no other."""
        server, _, client = TEXT["command-line"].partition("## `webtransport URL`")

        def listed(text):
            return set(re.findall(r"`(--[\w-]+)", "".join(re.findall(r"(?m)^\| `.*? \|", text))))

        limits = {optionFor(each.name) for each in fields(Limits)}
        ours = {each.rstrip("=") for each in Options().longOpt} - limits - {"help", "version"}
        self.assertEqual(listed(server), {f"--{each}" for each in ours})
        self.assertEqual(listed(client), set(re.findall(r"--\w[\w-]*", parser().format_help())))

    def test_limits(self):
        """Each limit is there, with its option and its default."""
        rows = re.findall(r"(?m)^\| `(\w+)` \| `--(\S+)` \| ([\d,]+) ?(\w*) \|", TEXT["limits"])
        units = {"KiB": 2**10, "MiB": 2**20}
        self.assertEqual(
            [(n, o, int(count.replace(",", "")) * units.get(u, 1)) for n, o, count, u in rows],
            [(each.name, optionFor(each.name), each.default) for each in fields(Limits)],
        )

    def test_citedTestsExist(self):
        cited = re.findall(r"`(\w+\.test_\w+\.\w+\.\w+)`", TEXT["conformance"])
        self.assertGreater(len(cited), 30)
        for name in cited:
            self.assertTrue(callable(namedAny(f"tests.{name}")), name)

    def test_links(self):
        """Each link within the project leads to a file, and to a heading if it names one."""
        for name, text in TEXT.items():
            for target, anchor in re.findall(r"\]\(([^):#]*)(?:#([\w-]+))?\)", text):
                file = PAGES[name].parent / target if target else PAGES[name]
                self.assertTrue(file.exists(), f"{name}: {target}")
                if anchor:
                    headings = re.findall(r"(?m)^#+ (.*)", file.read_text().lower())
                    self.assertIn(anchor, [each.replace(" ", "-") for each in headings])
