"""
The README and the pages under docs: their code runs, and their tables match the product.
"""

import re
from dataclasses import fields
from pathlib import Path
from textwrap import dedent

from twisted.python.reflect import namedAny
from twisted.trial.unittest import SynchronousTestCase

from twisted_webtransport import Limits
from twisted_webtransport._carrier.limits import optionFor
from twisted_webtransport._cli.arguments import parser
from twisted_webtransport._cli.options import Options

from ..support.manual import BUNDLED_PAGE, PAGES, TEXT, Reader, blocks, pagesWith
from ..support.processes import LiveCase, freePort, program

# Each of these tests runs the first block of that language on that page.
RUN_ELSEWHERE = {
    ("broadcast", "indented"): "project.test_docs.Code.test_broadcastOnRedis",
    ("broadcast", "redis"): "groups.test_redis_hosted.Hosted.test_failover",
    ("broadcast", "js"): "browsers.test_room.Guides.test_guides",
    ("deployment", "dockerfile"): "cli.test_running.Container.test_processOne",
    ("django", "py"): "browsers.test_room.Guides.test_guides",
    ("django", "html"): "browsers.test_room.Guides.test_guides",
    ("django", "sh"): "browsers.test_room.Guides.test_guides",
    ("fastapi", "html"): "browsers.test_fastapi.Guide.test_noticeBoard",
    ("fastapi", "python"): "browsers.test_fastapi.Guide.test_noticeBoard",
    ("fastapi", "sh"): "browsers.test_fastapi.Guide.test_noticeBoard",
    ("login", "html"): "browsers.test_room.Guides.test_guides",
    ("login", "sh"): "browsers.test_room.Guides.test_guides",
}

# These install packages, need root or use fixed ports, so they are not typed as they stand.
SHELL_LINES = {
    "scripts/serve --http3 --websocket",
    "scripts/test",
    "sudo twistd --uid webtransport --gid webtransport webtransport --port 443 --http3"
    " --certificate fullchain.pem --privkey privkey.pem --route /app=myapp.Factory",
    "twistd webtransport --websocket --listen-plain tcp:8080:interface=127.0.0.1"
    " --trusted-proxy 127.0.0.1",
}
DIAGRAMS = {("development", "text")}


def shellLines(body):
    return {" ".join(each.split("#")[0].split()) for each in body.replace("\\\n", "").splitlines()}


def neverRun(page, text):
    """The blocks of a page that no test would run."""
    found = blocks(text)
    typed = " ".join(command for each in found for command, _ in each.commands)
    firsts = dict(reversed(found))

    def runs(block):
        if (page, block.language) in DIAGRAMS:
            return True
        if (page, block.language) in RUN_ELSEWHERE:
            return block.body == firsts[block.language]
        match block.language:
            case "console":
                return block.body.startswith("$ ")
            case "python" if block.file:
                module = re.escape(block.file.rpartition(".")[0])
                return bool(re.search(rf"(?<![\w/-]){module}\b", typed))
            case "js" | "html":
                # tests.browsers.test_manual checks that the browser loads the file.
                return bool(block.file) and "browser" in firsts
            case "ts" | "jsonc":
                return bool(block.file) and page == BUNDLED_PAGE
            case "browser":
                return True
            case "sh":
                return shellLines(block.body) <= SHELL_LINES
        return False

    return [each for each in found if not runs(each)]


class Code(LiveCase):
    async def follow(self, page):
        """Save each file and type each command, as a reader would."""
        reader = Reader(self, page)
        for block in reader.blocks:
            reader.save(block)
            for command, expected in block.commands:
                await reader.enter(command, expected)
        await reader.finish()

    async def test_broadcastOnRedis(self):
        """With the guide's two lines, a member hears of one who joins in another process."""
        port, folder = str(freePort()), Path(self.mktemp()).absolute()
        redis = ["--bind", "127.0.0.1", "--port", port, "--save", ""]
        await self.spawn(program("redis-server"), *redis).prints("Ready to accept")
        first = dict(reversed(blocks(TEXT["broadcast"])))
        lines = "from twisted_webtransport import RedisRelay\n" + dedent(first["indented"])
        folder.mkdir()
        (folder / "lobby.py").write_text(first["python"] + lines.replace("6379", port))
        here, there = [await self.twistd("--route", "/=lobby.Player", cwd=folder) for _ in range(2)]
        stream = await (await self.connect(here.url)).acceptUnidirectionalStream()
        self.assertEqual(await stream.readExactly(7), b"1 here\n")
        heard = stream.readExactly(7)
        while not heard.called:  # The first process takes a moment to subscribe.
            await (await self.connect(there.url)).close()
        self.assertEqual(await heard, b"1 here\n")


for _name in pagesWith("console"):
    setattr(Code, f"test_{_name.replace('-', '_')}", lambda self, n=_name: self.follow(n))


class Coverage(SynchronousTestCase):
    def test_everyBlockRuns(self):
        """Some test runs each block, in whatever language, apart from the listed shell lines."""
        for page, text in TEXT.items():
            self.assertEqual(neverRun(page, text), [], page)

    def test_strayBlocksAreFound(self):
        """A block that nothing runs is noticed, however it is written."""
        for text in (
            "```python\nprint()\n```\n",
            "```python\n# unused.py\n```\n```console\n$ python other.py\n```\n",
            "```js\n// public/unused.js\n```\n",
            "```ts\n// unused.ts\n```\n",
            "```html\n<p>\n```\n```browser\nhttps://localhost/\n\ntext\n```\n",
            "```console\nls\n```\n",
            "```sh\nscripts/test\nls\n```\n",
            "```\nls\n```\n",
            "~~~ruby\nputs\n~~~\n",
            "- Item\n  ```py\n  print()\n  ```\n",
            "Text\n\n    print()\n",
        ):
            self.assertEqual(len(neverRun("page", text)), 1, text)

    def test_exceptionsAreCurrent(self):
        """Each exception above names a block that is there, and a test that exists."""
        for page, language in {*RUN_ELSEWHERE, *DIAGRAMS}:
            self.assertIn(page, pagesWith(language))
        for name in RUN_ELSEWHERE.values():
            self.assertTrue(callable(namedAny(f"tests.{name}")), name)
        shell = [body for text in TEXT.values() for kind, body in blocks(text) if kind == "sh"]
        self.assertLessEqual(SHELL_LINES, shellLines("".join(shell)))

    def test_index(self):
        """The README links to every page."""
        linked = set(re.findall(r"(?m)^\| \[.*?\]\(docs/([\w-]+)\.md\)", TEXT["README"]))
        self.assertEqual(linked, set(PAGES) - {"README"})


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

    def test_commandsNameRealTests(self):
        named = re.findall(r"scripts/test (tests\.[\w.]+)", "".join(TEXT.values()))
        self.assertIn("tests.http2.test_handshake.Settings", named)
        for name in named:
            self.assertIsNotNone(namedAny(name))

    def test_links(self):
        """Each link within the project leads to a file, and to a heading if it names one."""
        for name, text in TEXT.items():
            for target, anchor in re.findall(r"\]\(([^):#]*)(?:#([\w-]+))?\)", text):
                file = PAGES[name].parent / target if target else PAGES[name]
                self.assertTrue(file.exists(), f"{name}: {target}")
                if anchor:
                    headings = re.findall(r"(?m)^#+ (.*)", file.read_text().lower())
                    # GitHub drops a heading's punctuation, and makes each space a hyphen.
                    anchors = [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in headings]
                    self.assertIn(anchor, anchors, f"{name}: {target}")
