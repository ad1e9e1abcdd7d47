"""
The guide to FastAPI, as it stands, in Chromium.
"""

import shlex
from pathlib import Path

from ..support.manual import TEXT, blocks
from ..support.processes import LiveCase, freePort, program
from .drivers import Chromium

SHOWN = "await until(() => $('#log')?.textContent.endsWith(args.end)); return $('#log').textContent"


class Guide(LiveCase):
    timeout = 180

    async def test_noticeBoard(self):
        """A page uses the lifespan, the WebSocket and a session, on two workers with Redis."""
        port, folder = str(freePort()), Path(self.mktemp()).absolute()
        redis = ["--bind", "127.0.0.1", "--port", port, "--save", ""]
        await self.spawn(program("redis-server"), *redis).prints("Ready to accept")
        browser = await Chromium().start(self)
        *files, command = blocks(TEXT["fastapi"])
        folder.mkdir()
        for each in files:
            (folder / each.file).write_text(each.body.replace("6379", port))
        words = shlex.split(command.body)
        self.assertEqual(words[:3], ["twistd", "-n", "webtransport"])
        server = await self.twistd(*words[3:], cwd=folder)

        await browser.go(server.url)
        shown = await browser.run(SHOWN, end="HELLO\n")
        self.assertEqual(shown, "Notice board: a reader has joined\nNotice board: HELLO\n")

        # The kernel picks a worker for each connection, so some of these cross Redis.
        curl = [program("curl"), "-sk", "--noproxy", "*", "-H", "content-type: application/json"]
        for number in range(12):
            await self.execute(*curl, "-d", f'{{"text": "{number}"}}', f"{server.url}/notices")
            shown += f"Notice board: {number}\n"
            self.assertEqual(await browser.run(SHOWN, end=f": {number}\n"), shown)

        # The page used a WebSocket, as the browser does not trust this certificate for HTTP/3.
        session = await self.connect(f"{server.url}/board", http3="only")
        stream = await session.acceptUnidirectionalStream()
        joined = b"Notice board: a reader has joined\n"
        self.assertEqual(await stream.readExactly(len(joined)), joined)
        await session.close()

        await browser.go(f"{server.url}/openapi.json")
        server.signal("TERM")
        await server.ended()
        self.assertEqual(server.text.count("The database is closed"), 2, server.text)
        self.assertNotIn("Traceback", server.text)
