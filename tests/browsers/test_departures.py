"""
The module keeps to the fine points of the W3C interface, beside the browser's own classes.
"""

from twisted_webtransport import EchoSession
from twisted_webtransport.error import StreamReset

from ..support.processes import ROOT, LiveCase
from .drivers import Chromium, Firefox
from .live import SITE

# The cases in which the browsers' own classes depart from the W3C text, and so are no control.
BOTH_DEPART = [
    "a group made before ready",
    "another session's group",
    "anticipated streams",
    "bad headers",
    "getStats after a close and after a failure",
    "idle readers close with the page's close",
    "idle readers close with the server's close",
    "the arguments of an error",
    "unknown choices",
]


class Ending(EchoSession):
    """It echoes, and obeys a word at the start of each unidirectional stream."""

    async def unidirectionalStreamReceived(self, stream):
        word = await stream.read()
        if word in (b"greet", b"farewell"):
            self.sendDatagram(b"one")
            self.sendDatagram(b"two")
        if word in (b"close", b"farewell"):
            self.close()
        elif word == b"abort":
            self.abort()
        elif word == b"open":
            reply = await self.openBidirectionalStream()
            reply.write(b"reset ")
            try:
                await stream.read()
            except StreamReset as error:
                reply.write(b"%d" % error.code)
                reply.finish()


class InAnyBrowser:
    timeout = 240
    maxDiff = None
    browserDeparts = []

    async def test_interface(self):
        """The cases in site/departures.js hold on both carriers, and without the module."""
        browser, failed = await self.browser().start(self), {}
        options = ["--websocket", "--path", SITE, "--route", f"/session={__name__}.Ending"]
        overTCP = await self.twistd(*options, cwd=ROOT)
        overUDP = await self.twistd(*options, "--http3", cwd=ROOT)
        for subject, server, skip in [
            ("websocket", overTCP, []),
            ("native", overUDP, []),
            ("browser", overUDP, BOTH_DEPART + self.browserDeparts),
        ]:
            await browser.go(f"{server.url}/departures.html?{subject}")
            outcome = await browser.run(
                "return (await window.tests).run(args)",
                subject=subject,
                hash=server.hash,
                skip=skip,
            )
            self.assertEqual(outcome["carrier"], subject)
            self.assertGreater(outcome["passed"], 5)
            failed.update({(subject, name): seen for name, seen in outcome["failed"].items()})
        self.assertEqual(failed, {})


class InChromium(InAnyBrowser, LiveCase):
    browser = Chromium
    browserDeparts = [
        "error codes are clamped",
        "hashes in a Set count",
        "options are read when the call is made",
        "sendOrder is a whole number",
    ]


class InFirefox(InAnyBrowser, LiveCase):
    browser = Firefox
    browserDeparts = [
        "datagram ages",
        "datagram counts",
        "idle readers fail with the session",
        "inherited options",
        "protocols of other types",
    ]
