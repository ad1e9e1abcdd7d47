"""
A page in Chromium as the load.
"""

from pathlib import Path
from typing import Any

from tests.browsers.drivers import Chromium

from ..pages import Programs
from .commands import obey

_START = """
const source = new Blob([args.source], { type: 'text/javascript' })
const { Echoes, pinned } = await import(URL.createObjectURL(source))
const echoes = (window.echoes = new Echoes(args.size, args.inFlight))
if (args.link === 'plain') {
  const socket = (window.connection = new WebSocket(`wss://${location.host}/`))
  socket.binaryType = 'arraybuffer'
  socket.onmessage = ({ data }) => echoes.receive(new Uint8Array(data))
  echoes.send = (bytes) => socket.send(bytes)
  await new Promise((onopen, onerror) => Object.assign(socket, { onopen, onerror }))
  return
}
if (args.link === 'websocket') {
  // Without a native transport, the module has only its WebSocket.
  delete window.WebTransport
  window.connection = new (await import('/webtransport.js')).WebTransport('/echo')
} else {
  window.connection = new WebTransport(`${origin}/echo`, pinned(args.hash))
}
await connection.ready
await echoes.useStreamOf(connection)
"""

programs, browser = Programs(), Chromium()


async def launch() -> None:
    await browser.start(programs)


async def start(port: int, **arguments: Any) -> None:
    await browser.go(f"https://127.0.0.1:{port}/no-page")
    source = Path(__file__).with_name("echoes.mjs").read_text()
    await browser.run(_START, source=source, **arguments)


async def run(seconds: float) -> list[float]:
    return await browser.run("return echoes.run(args.seconds)", seconds=seconds)


async def stop() -> None:
    await browser.run("connection.close()")


if __name__ == "__main__":
    obey(launch, start, run, stop, cleanUp=programs.stop)
