"""
What the server runs for a download.
"""

import random

from twisted_webtransport import WebTransportSession, WebTransportStream

BLOCK = random.Random(1).randbytes(65536)


class Download(WebTransportSession):
    async def bidirectionalStreamReceived(self, stream: WebTransportStream) -> None:
        while True:
            await stream.write(BLOCK)
