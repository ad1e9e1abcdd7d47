"""
An echo of bulk messages on web-transport-quinn: quinn.py PEM

It runs in that package's environment. A browser needs a page to start from, so
the same port serves a blank one over TCP.
"""

import asyncio
import ssl
import sys
from contextlib import closing, suppress
from pathlib import Path

import web_transport as wt
from cryptography import x509
from cryptography.hazmat.primitives import serialization as forms

MESSAGE_SIZE = 65536
BLANK_PAGE = (
    b"HTTP/1.1 200 OK\r\nContent-Type: text/html\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"
)


async def servePage(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    # Browsers open spare connections, and drop them unused.
    with closing(writer), suppress(asyncio.IncompleteReadError, OSError):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(BLANK_PAGE)


async def main(pem: Path) -> None:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(pem)
    pages = await asyncio.start_server(servePage, "127.0.0.1", 0, ssl=context)
    port = pages.sockets[0].getsockname()[1]

    text, der = pem.read_bytes(), forms.Encoding.DER
    key = forms.load_pem_private_key(text, None)
    server = wt.Server(
        certificate_chain=[x509.load_pem_x509_certificate(text).public_bytes(der)],
        private_key=key.private_bytes(der, forms.PrivateFormat.PKCS8, forms.NoEncryption()),
        bind=f"127.0.0.1:{port}",
    )
    print(f"listening at :{port} ", flush=True)

    # Each row has a new server, and uses one stream of one session.
    request = await server.accept()
    session = await request.accept()
    sender, receiver = await session.accept_bi()
    # Each call crosses from Python to Rust's threads, which costs more than a packet does.
    # So this waits for a whole message, where read() would return a few packets at a time.
    while True:
        await sender.write(await receiver.readexactly(MESSAGE_SIZE))


asyncio.run(main(Path(sys.argv[1])))
