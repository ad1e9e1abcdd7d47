"""
The webtransport command.
"""

import io
import socket
import sys
from pathlib import Path

from twisted_webtransport import EchoSession, WebTransportSession
from twisted_webtransport._cli.progress import Progress

from ..support.case import Case
from ..support.certificates import Issued, saved
from ..support.harness import BIG, Harness
from ..support.processes import COMMAND, LiveCase, freePort, program


class Command(LiveCase):
    def command(self, *arguments, **options):
        return self.execute(*COMMAND, *arguments, **options)

    async def assertSays(self, status, text, *arguments, **options):
        done = await self.command(*arguments, **options)
        self.assertIn(text, done.err.decode())
        self.assertEqual((done.status, done.err.count(b"\n")), (status, 1), done.err)
        return done

    async def test_echo(self):
        """It copies pipes and files through a stream, trusting a hash."""
        server = await self.twistd()
        url = f"https://localhost:{server.port}/echo"
        done = await self.command(url, "--cert-hash", server.hash, stdin=b"hello\n")
        self.assertEqual((done.status, done.text), (0, "hello\n"))
        source, sink = saved(self, BIG * 10), saved(self)
        done = await self.execute(
            "/bin/sh", "-c", f'"$@" <{source} >{sink}', "-", *COMMAND, url, "-k"
        )
        self.assertEqual((done.status, done.text), (0, ""))
        self.assertTrue(Path(sink).read_bytes() == BIG * 10)

    async def test_datagrams(self):
        """Each line is a datagram; one that is too long is an error."""
        arguments = [self.listen(EchoSession), "-k", "--datagrams"]
        done = await self.command(*arguments, stdin=b"one\n\ntwo")
        self.assertEqual((done.status, done.text), (0, "one\n\ntwo\n"))
        await self.assertSays(7, "a line is over", *arguments, stdin=BIG.replace(b"\n", b""))

    async def test_request(self):
        """Its options reach the request."""

        class Reporter(WebTransportSession):
            def bidirectionalStreamReceived(self, stream):
                seen = self.request
                stream.write(f"{seen.origin} {seen.headers.getRawHeaders('x-a')}".encode())
                stream.write(f" {seen.subprotocols} {self.dialect}".encode())
                stream.finish()

        url = self.listen(Reporter, allowedOrigins=["*"])
        options = ["--origin", "https://a.example", "-H", "X-A: b:c", "--subprotocol", "p"]
        done = await self.command(url, "-k", "--dialect", "node", *options)
        self.assertEqual(done.text, "https://a.example ['b:c'] ('p',) node")

    async def test_check(self):
        """It reports each step's outcome."""
        done = await self.command(self.listen(EchoSession), "-k", "--check")
        for pattern in (
            "TLS: +TLSv1.3",
            "ALPN: +h2",
            "SETTINGS: .*0x8=1 .*0x2b67=1",
            r"dialect: +draft-16 \(the peer sent 0x2b67\)",
            "limits: +100 bidirectional",
            r"round trip: +\d+\.\d ms",
        ):
            self.assertRegex(done.out.decode(), pattern)

    async def test_traceAndKeys(self):
        """Both ends trace, and write TLS secrets only when asked."""
        ours, theirs = Path(saved(self)), Path(saved(self))
        server = await self.twistd("--trace", "--keylog", env={"SSLKEYLOGFILE": str(theirs)})
        arguments, env = [f"{server.url}/echo", "-k"], {"SSLKEYLOGFILE": str(ours)}
        done = await self.command(*arguments, "--trace", stdin=b"abc", env=env)
        self.assertIn("[1] > WT_STREAM(3C) stream=0 bytes=3\n", done.text)
        await server.prints(r"< WT_STREAM\(3B\) stream=0 bytes=0 FIN")
        self.assertEqual(ours.read_text(), "")
        await self.command(*arguments, "--keylog", env=env)
        self.assertIn("CLIENT_TRAFFIC_SECRET_0", ours.read_text())
        self.assertLess(set(ours.read_text().split()), set(theirs.read_text().split()))

    async def test_cutShort(self):
        """What came is printed, and the exit code says that it was not all."""

        class Resetter(WebTransportSession):
            async def bidirectionalStreamReceived(self, stream):
                stream.write(b"part")
                await self.receiveDatagram()
                stream.reset(9)

        process = self.spawn(*COMMAND, self.listen(Resetter), "-k")
        await process.prints("part")
        self.factory.openSessions[0].datagramReceived(b"")
        await process.ended()
        self.assertEqual(process.text, "partwebtransport: the stream was reset with code 9\n")
        self.assertEqual(process.status, 7)

    async def test_serverClosesFirst(self):
        """It ends with the session, even while its input stays open."""

        class Brief(WebTransportSession):
            def bidirectionalStreamReceived(self, stream):
                stream.write(b"bye")
                stream.finish()
                self.close()

        process = await self.spawn(*COMMAND, self.listen(Brief), "-k").ended()
        self.assertEqual((process.status, process.text), (0, "bye"))

    async def test_mistakes(self):
        """Each is one line, with its own exit code."""
        url = self.listen({"/echo": EchoSession})
        with socket.create_server(("127.0.0.1", 0)) as silent:
            quiet = f"https://127.0.0.1:{silent.getsockname()[1]}"
            await self.assertSays(8, "took over 0.1 s", quiet, "--timeout", 0.1)
        await self.assertSays(2, "is not a URL", "localhost:4433")
        await self.assertSays(2, "expected 'Name: value'", url, "-H", "novalue")
        await self.assertSays(2, "cannot read absent.pem", url, "--cacert", "absent.pem")
        await self.assertSays(3, "refused", f"https://127.0.0.1:{freePort()}")
        await self.assertSays(4, "not trusted (self signed cert)", url)
        await self.assertSays(4, "not the one given", url, "--cert-hash", "00" * 32)
        await self.assertSays(6, "refused with status 404 (the server may have no route", url, "-k")

    async def test_nghttpd(self):
        """An HTTP/2 server without WebTransport is named as that."""
        issued, port = Issued(), freePort()
        files = saved(self, issued.keyPEM()), saved(self, issued.pem)
        server = self.spawn(program("nghttpd"), "-v", "-a", "127.0.0.1", port, *files)
        await server.prints("listen")
        url = f"https://127.0.0.1:{port}"
        await self.assertSays(5, "does not enable extended CONNECT", url, "--cacert", files[1])

    async def test_http11Only(self):
        """So is a server that has no HTTP/2."""
        issued = Issued()
        serve = (
            "import http.server as h, ssl, sys;"
            "c = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER); c.load_cert_chain(sys.argv[1]);"
            "sys.argv[2:] and c.set_alpn_protocols(sys.argv[2:]);"
            "s = h.HTTPServer(('127.0.0.1', 0), h.BaseHTTPRequestHandler);"
            "s.socket = c.wrap_socket(s.socket, server_side=True);"
            "print(s.server_port); s.serve_forever()"
        )
        file = saved(self, issued.pem, issued.keyPEM())
        for alpn in (["http/1.1"], []):
            found = await self.spawn(sys.executable, "-c", serve, file, *alpn).prints(r"(\d+)\n")
            await self.assertSays(5, "does not speak HTTP/2", f"https://127.0.0.1:{found[1]}", "-k")


class ProgressLine(Harness, Case):
    def test_onlyWhenLong(self):
        """It appears after a second, and ends its line."""
        client, _ = self.start(EchoSession)
        short, long = io.StringIO(), io.StringIO()
        brief, lasting = (Progress(self.net.clock, client, each) for each in (short, long))
        self.echoed(client, BIG)
        brief.stop()
        self.net.advance(2)
        lasting.stop()
        self.assertEqual(short.getvalue(), "")
        self.assertRegex(long.getvalue(), r"\rsent 700.0 kB, received 700.0 kB, 350.0 kB/s *\n$")
