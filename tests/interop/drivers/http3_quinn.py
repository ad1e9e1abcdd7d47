"""
Works web-transport-quinn by the commands in ../puppet.py.
"""

import asyncio
from pathlib import Path

import web_transport as wt
from cryptography import x509
from cryptography.hazmat.primitives import serialization as forms
from http3_driver import Driver


class Quinn(Driver):
    async def connect(self, url, hash):
        self.client = wt.Client(server_certificate_hashes=[bytes.fromhex(hash)])
        try:
            self.begin(await self.client.connect(url))
        except wt.SessionError as error:
            self.emit("refused", message=repr(error))

    async def listen(self, pem, refuse):
        text, der = Path(pem).read_bytes(), forms.Encoding.DER
        key = forms.load_pem_private_key(text, None)
        self.server = wt.Server(
            certificate_chain=[x509.load_pem_x509_certificate(text).public_bytes(der)],
            private_key=key.private_bytes(der, forms.PrivateFormat.PKCS8, forms.NoEncryption()),
            bind="127.0.0.1:0",
        )
        self.emit("listening", port=self.server.local_addr[1])
        self.request = await self.server.accept()
        if refuse:
            await self.request.reject(404)
        else:
            self.begin(await self.request.accept())

    def begin(self, session):
        self.session = session
        self.emit("ready")
        for each in (self.bidirectional, self.unidirectional, self.datagrams, self.closing):
            self.spawn(each())

    async def bidirectional(self):
        while True:
            self.add(*await self.session.accept_bi())

    async def unidirectional(self):
        while True:
            self.add(None, await self.session.accept_uni())

    async def datagrams(self):
        while True:
            self.emit("datagram", data=await self.session.receive_datagram())

    async def closing(self):
        await self.session.wait_closed()
        why = self.session.close_reason
        details = {name: getattr(why, name, None) for name in ("code", "reason", "source")}
        self.emit("closed", **details)

    async def read(self, stream):
        try:
            while data := await self.receivers[stream].read(65536):
                self.emit("data", stream=stream, data=data)
            self.emit("fin", stream=stream)
        except wt.StreamClosedByPeer as error:
            self.emit("reset", stream=stream, code=error.code)

    async def watch(self, stream):
        """It tells of a stop only when it is asked to write."""
        try:
            while True:
                await asyncio.sleep(0.02)
                async with self.turns[stream]:
                    await self.senders[stream].write_some(b"")
        except wt.StreamClosedByPeer as error:
            self.emit("stopped", stream=stream, code=error.code)
        except wt.StreamClosedLocally:
            return

    async def open(self, stream, uni):
        ends = (await self.session.open_uni(), None) if uni else await self.session.open_bi()
        self.spawn(self.watch(self.add(*ends, stream)))

    async def write(self, stream, data):
        await self.senders[stream].write(data)

    async def finish(self, stream):
        await self.senders[stream].finish()

    async def reset(self, stream, code):
        self.senders[stream].reset(code)

    async def stop(self, stream, code):
        self.receivers[stream].stop(code)

    async def datagram(self, data):
        self.session.send_datagram(data)

    async def close(self, code, reason):
        self.session.close(code, reason)

    async def drain(self):
        if not any("drain" in name for name in dir(self.session)):
            self.emit("error", message="no way to drain")


asyncio.run(Quinn.main())
