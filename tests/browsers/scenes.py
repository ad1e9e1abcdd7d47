"""
Endings and bursts as a page sees them. The tests play each a little, and a benchmark at length.
"""

from twisted_webtransport import WebTransportSession

from ..support.processes import ROOT

GOODBYE = ["goodbye", "done"]
SHUT_DOWN = [0, "the server is shutting down"]
ABORTED = ["session", None, "failed"]

_OPEN = """
const soon = (what, promise) => Promise.race([
  promise, new Promise((_, reject) => setTimeout(reject, 5000, `no ${what} in 5 s`))
])
const open = async (path) => {
  const value = Uint8Array.from(args.hash.match(/../g), (x) => parseInt(x, 16))
  const hashes = [{ algorithm: 'sha-256', value }]
  const session = new WebTransport(args.url + path, { serverCertificateHashes: hashes })
  session.closed.catch(() => {})
  await soon('session', session.ready)
  return session
}
const send = async (writable, bytes) => {
  const writer = writable.getWriter()
  await Promise.all([writer.write(bytes), writer.close()])
}
const text = async (readable) => {
  let whole = ''
  const reader = readable.getReader()
  for (let next; !(next = await reader.read()).done; ) whole += new TextDecoder().decode(next.value)
  return whole
}
"""


class Goodbye(WebTransportSession):
    async def bidirectionalStreamReceived(self, stream):
        await stream.readAll(10)
        stream.write(b"goodbye")
        stream.finish()
        self.close(7, "done")


class Aborting(WebTransportSession):
    async def bidirectionalStreamReceived(self, stream):
        await stream.readExactly(1)
        (await self.openUnidirectionalStream()).write(b"x")
        await stream.readExactly(1)
        self.abort()


class Counting(WebTransportSession):
    """Says how many streams it has read, once that is as many as it is asked about."""

    count = 0
    asking = None

    async def unidirectionalStreamReceived(self, stream):
        await stream.readAll(1000)
        self.count += 1
        self.answer()

    async def bidirectionalStreamReceived(self, stream):
        self.asking = stream, int(await stream.readAll(10))
        self.answer()

    def answer(self):
        if self.asking is not None and self.count >= self.asking[1]:
            (stream, _), self.asking = self.asking, None
            stream.write(b"%d" % self.count)
            stream.finish()


async def serve(case):
    routes = [
        f"--route=/{x.__name__}={__name__}.{x.__name__}" for x in (Goodbye, Aborting, Counting)
    ]
    options = ["--http3", "--drain-timeout=0", "--allow-origin=*"]
    return await case.twistd(*options, *routes, cwd=ROOT)


def _play(browser, server, body, **args):
    script = f"{_OPEN}try {{{body}}} catch (error) {{ return String(error) }}"
    return browser.run(script, url=server.url, hash=server.hash, **args)


async def lastMessage(browser, server):
    """What the page reads of a reply that a close follows, and the close's reason."""
    body = """
        const session = await open('/Goodbye')
        const { readable, writable } = await soon('stream', session.createBidirectionalStream())
        send(writable, new Uint8Array(1)).catch(() => {})
        const reason = soon('close', session.closed).then((info) => info.reason, String)
        return [await soon('message', text(readable)).catch(String), await reason]
    """
    return await _play(browser, server, body)


async def shutdown(browser, server):
    """The code and reason that the page gets when this server is stopped."""
    body = """
        const session = await open('/Counting')
        await session.createBidirectionalStream()
        const holder = document.documentElement
        const note = (outcome) => { holder.dataset.outcome = JSON.stringify(outcome) }
        delete holder.dataset.outcome
        holder.session = session
        session.closed.then((info) => [info.closeCode, info.reason], String).then(note)
    """
    await _play(browser, server, body)
    server.signal("TERM")
    await server.ended()
    return await browser.run(
        "return JSON.parse(await until(() => document.documentElement.dataset.outcome))"
    )


async def abort(browser, server):
    """The source and code of the error that a read gets when the server aborts."""
    body = """
        const session = await open('/Aborting')
        const writer = (await session.createBidirectionalStream()).writable.getWriter()
        await writer.write(new Uint8Array(1))
        const incoming = await session.incomingUnidirectionalStreams.getReader().read()
        const reader = incoming.value.getReader()
        await reader.read()
        writer.write(new Uint8Array(1)).catch(() => {})
        const error = await reader.read().catch((error) => error)
        const closed = await session.closed.then(() => 'closed', () => 'failed')
        return [error.source ?? String(error), error.streamErrorCode ?? null, closed]
    """
    return await _play(browser, server, body)


async def streams(browser, server, count, rate):
    """Open short streams on a schedule: how many failed, how many arrived, and the seconds."""
    body = """
        const session = await open('/Counting'), began = performance.now(), sending = []
        let failed = 0
        while (sending.length < args.count) {
          const due = Math.min(args.count, (performance.now() - began) * args.rate / 1000)
          while (sending.length < due) {
            const opening = session.createUnidirectionalStream()
            sending.push(opening.then((x) => send(x, new Uint8Array(200))).catch(() => failed++))
          }
          await new Promise((resolve) => setTimeout(resolve, 4))
        }
        await Promise.all(sending)
        const { readable, writable } = await session.createBidirectionalStream()
        await send(writable, new TextEncoder().encode(args.count - failed))
        const arrived = Number(await text(readable))
        session.close()
        return [failed, arrived, (performance.now() - began) / 1000]
    """
    return await _play(browser, server, body, count=count, rate=rate)
