"""
The largest datagram that a page can send comes back.
"""

from ..support.processes import LiveCase
from .drivers import Chromium, Firefox

LARGEST = """
const value = Uint8Array.from(args.hash.match(/\\w\\w/g), (x) => parseInt(x, 16))
const serverCertificateHashes = [{algorithm: 'sha-256', value}]
const session = new WebTransport(args.url, {serverCertificateHashes})
await session.ready
const writer = (session.datagrams.createWritable?.() ?? session.datagrams.writable).getWriter()
const sending = setInterval(() => writer.write(new Uint8Array(args.size)), 50)
const back = await session.datagrams.readable.getReader().read()
clearInterval(sending)
return back.value.length
"""


class InAnyBrowser:
    timeout = 120

    async def test_largest(self):
        """The built-in echo returns it whole."""
        server, browser = await self.twistd("--http3"), await self.browser().start(self)
        await browser.go(f"{server.url}/no-page")
        url = f"{server.url}/echo"
        back = await browser.run(LARGEST, url=url, hash=server.hash, size=self.largest)
        self.assertEqual(back, self.largest)


class InFirefox(InAnyBrowser, LiveCase):
    browser, largest = Firefox, 1224


class InChromium(InAnyBrowser, LiveCase):
    browser, largest = Chromium, 1211
