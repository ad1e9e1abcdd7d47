"""
Files of any size, in constant memory.

    UPLOADS=folder twistd -n webtransport --route /upload=examples.transfer.Uploads
    python examples/transfer.py https://localhost:4433/upload CERTIFICATE-HASH FILE

Each stream is one file. The server stores it under its SHA-256, and replies with that.
"""

import hashlib
import os
import sys
import tempfile
from pathlib import Path
from typing import Any

from twisted.internet.task import react

from twisted_webtransport import WebTransportSession, WebTransportStream, connect


class Uploads(WebTransportSession):
    async def bidirectionalStreamReceived(self, stream: WebTransportStream) -> None:
        folder, digest = Path(os.environ["UPLOADS"]), hashlib.sha256()
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            part = Path(scratch, "part")
            with part.open("wb") as file:
                # This raises if the upload is cut short, so half a file is never kept.
                async for chunk in stream:
                    file.write(chunk)
                    digest.update(chunk)
            part.replace(folder / digest.hexdigest())
        stream.write(digest.hexdigest().encode())
        stream.finish()


async def upload(session: WebTransportSession, path: str) -> str:
    stream = await session.openBidirectionalStream()
    with open(path, "rb") as file:
        while chunk := file.read(65536):
            await stream.write(chunk)
    stream.finish()
    return (await stream.readAll(64)).decode()


async def main(reactor: Any, url: str, certificateHash: str, path: str) -> None:
    session = await connect(reactor, url, certificateHashes=[certificateHash])
    print(await upload(session, path))
    await session.close()


if __name__ == "__main__":
    react(main, sys.argv[1:])
