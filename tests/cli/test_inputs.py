"""
Both commands, with values as people type them.
"""

import io
import os
from base64 import b64encode
from contextlib import redirect_stderr
from pathlib import Path
from unittest import mock

from cryptography.hazmat.primitives.serialization import BestAvailableEncryption
from twisted.internet import reactor
from twisted.internet.protocol import Factory, Protocol
from twisted.internet.task import Clock
from twisted.python.usage import UsageError
from twisted.trial.unittest import SynchronousTestCase

from twisted_webtransport import Limits
from twisted_webtransport._cli.arguments import parser
from twisted_webtransport._cli.tap import buildService, makeService

from ..support.certificates import Issued, saved
from ..support.options import parsed
from ..support.processes import COMMAND, LiveCase, freePort, program


def locked(issued, words):
    return issued.pem + issued.keyPEM(encryption=BestAvailableEncryption(words))


class Parsing(SynchronousTestCase):
    def limits(self, line):
        return buildService(parsed(*line.split()), Clock()).factory._acceptor.limits

    def test_units(self):
        """Sizes and times take their own units, and counts take none."""
        self.assertEqual(
            self.limits(
                "--session-window 16M --stream-window 1.5MiB --write-buffer 8kb "
                "--idle-timeout 2m --close-timeout 30s --accept-timeout 250ms"
            ),
            Limits(
                sessionWindow=16 << 20,
                streamWindow=3 << 19,
                writeBuffer=8192,
                idleTimeout=120,
                closeTimeout=30,
                acceptTimeout=0.25,
            ),
        )
        for line in ("--max-sessions 1k", "--idle-timeout 16M", "--write-buffer 30s"):
            self.assertIn(line.split()[0], str(self.assertRaises(ValueError, self.limits, line)))
        self.assertEqual(parser().parse_args(["url", "--timeout", "500ms"]).timeout, 0.5)

    def test_passphrase(self):
        """It comes from the environment, or from a file that is read again for a renewal."""
        old, new = Issued(), Issued()
        name, words = saved(self, locked(old, b"one two")), saved(self, b"\xef\xbb\xbfone two\r\n")
        with mock.patch.dict(os.environ, WEBTRANSPORT_PASSPHRASE="one two"):
            self.assertEqual(buildService(parsed("-c", name), Clock()).certificate.hash, old.hash)
        service = buildService(parsed("-c", name, "--passphrase-file", words), Clock())
        Path(name).write_bytes(locked(new, b"three"))
        Path(words).write_text("three\n", "utf-16")
        service.certificate.reload()
        self.assertEqual(service.certificate.hash, new.hash)

    def test_secretsAreNotQuoted(self):
        """Neither a key nor a passphrase that is given as an argument comes back."""
        key = Issued().keyPEM().decode()
        for arguments in [
            *(
                [f"--{x}={key}"]
                for x in ("certificate", "client-ca", "proxy-ca", "passphrase-file")
            ),
            ["--listen", f"ssl:0:privateKey={key}"],
            ["--forward", f"/a=tls:localhost:1:privateKey={key}"],
            ["--passphrase", key[40:50]],
            [key],
        ]:
            with self.assertRaises((SystemExit, UsageError)) as caught:
                makeService(parsed(*arguments))
            self.assertNotIn(key[40:50], str(caught.exception))
        for arguments in ([key], ["--passphrase", key[40:50]]):
            with redirect_stderr(io.StringIO()) as said:
                self.assertRaises(SystemExit, parser().parse_args, ["url", *arguments])
            self.assertNotIn(key[40:50], said.getvalue())


class Answering(Protocol):
    def dataReceived(self, data):
        self.transport.write(data.upper())
        self.transport.loseConnection()


class Running(LiveCase):
    async def test_together(self):
        """host:port, module:Name, a base64 hash and a locked client certificate."""
        service = reactor.listenTCP(0, Factory.forProtocol(Answering), interface="127.0.0.1")
        self.addCleanup(service.stopListening)
        user, port, metrics = Issued("user"), freePort(), freePort()
        server = await self.twistd(
            *("--listen", f"127.0.0.1:{port}", "--metrics", f"localhost:{metrics}"),
            *("--route", "/a=twisted_webtransport:EchoSession"),
            *("--forward", f"/b=localhost:{service.getHost().port}"),
            *("--client-ca", saved(self, user.pem)),
        )
        options = [
            *("--cert-hash", b64encode(bytes.fromhex(server.hash)).decode()),
            *("--cert", saved(self, locked(user, b"x")), "--passphrase-file", saved(self, b"x\n")),
        ]
        for path, expected in (("a", "hello"), ("b", "HELLO")):
            url = f"https://127.0.0.1:{port}/{path}"
            done = await self.execute(*COMMAND, url, *options, stdin=b"hello")
            self.assertEqual(done.text, expected)
        url = f"http://127.0.0.1:{metrics}/"
        done = await self.execute(program("curl"), "-s", "--noproxy", "*", url)
        self.assertIn("webtransport_", done.text)

    async def test_expired(self):
        """Each command names an expired certificate as it starts."""
        old = Issued(days=(-9, -1))
        name = saved(self, old.pem, old.keyPEM())
        server = await self.twistd("-c", name)
        self.assertIn(f"{name} expired on", server.text)
        done = await self.execute(*COMMAND, f"{server.url}/echo", "-k", "--check", "--cert", name)
        self.assertIn(f"{name} expired on", done.err.decode())
