// What a page sends, for test_sending.py. Each scene takes a session that is ready.

import * as module from '/webtransport.js'
import { next, send, text } from './tools.js'

const sleep = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds))
const ignore = () => {}
const datagramWriter = ({ datagrams }) =>
  (datagrams.writable ?? datagrams.createWritable()).getWriter()

/** `way` is "browser" for the browser's own class, or else the carrier that ours must use. */
export async function open({ url, hash, way }) {
  const value = Uint8Array.from(hash.match(/../g), (x) => parseInt(x, 16))
  const pinned = { serverCertificateHashes: [{ algorithm: 'sha-256', value }] }
  const options = { ...pinned, allowUnpinnedFallback: true, carrier: way }
  const session =
    way === 'browser' ? new WebTransport(url, pinned) : new module.WebTransport(url, options)
  session.closed.catch(ignore)
  await session.ready
  if ((session.carrier ?? 'browser') !== way) throw new Error(`It used ${session.carrier}.`)
  return session
}

/** What the server has counted. */
async function tally(session, options) {
  const { readable, writable } = await session.createBidirectionalStream(options)
  send(writable, Uint8Array.of(1)).catch(ignore)
  return JSON.parse(await text(readable))
}

async function upload(session, size) {
  const writer = (await session.createUnidirectionalStream({ sendOrder: 0 })).getWriter()
  for (const chunk = new Uint8Array(size); ;) await writer.write(chunk)
}

// The browsers' own classes give no such count.
const lost = async (session) =>
  session.carrier ? (await session.getStats()).datagrams.lostOutgoing : 0

export async function twoWriters(session) {
  const writer = datagramWriter(session)
  let ticks = 0
  const timer = setInterval(() => ticks++, 10)
  const end = performance.now() + 400
  const loop = async () => {
    while (performance.now() < end) await writer.write(new Uint8Array(100))
  }
  await Promise.all([loop(), loop()])
  clearInterval(timer)
  return { ticks, arrived: (await tally(session)).datagrams, lost: await lost(session) }
}

export async function burst(session) {
  const writer = datagramWriter(session)
  session.datagrams.outgoingMaxBufferedDatagrams = 4
  await Promise.all(Array.from({ length: 100 }, () => writer.write(new Uint8Array(20))))
  let arrived
  for (let tries = 0; tries < 100 && arrived !== 100; tries++) {
    arrived = (await tally(session)).datagrams
    await sleep(20)
  }
  return { arrived, lost: await lost(session) }
}

/** The most milliseconds that a request takes, until uploads have had a second of the link. */
export async function urgent(session) {
  for (let count = 0; count < 4; count++) upload(session, 16384).catch(ignore)
  let slowest = 0
  for (;;) {
    await sleep(1500)
    const began = performance.now()
    const { bytes } = await tally(session, { sendOrder: 100 })
    slowest = Math.max(slowest, performance.now() - began)
    if (bytes > 125_000) return slowest
  }
}

/** Writes two seconds' worth of datagrams, and then one that the server echoes. */
export async function stale(session) {
  const writer = datagramWriter(session)
  session.datagrams.outgoingMaxAge = 200
  for (let count = 0; count < 250; count++) writer.write(new Uint8Array(1000)).catch(ignore)
  await sleep(600)
  // This one can be lost too.
  const asking = setInterval(() => writer.write(Uint8Array.of(1)).catch(ignore), 100)
  await next(session.datagrams.readable)
  clearInterval(asking)
  return (await tally(session)).datagrams
}

/** How many milliseconds it takes to write and close three streams. */
export async function files(session) {
  const began = performance.now()
  for (let count = 0; count < 3; count++) {
    await send(await session.createUnidirectionalStream(), new Uint8Array(25_000))
  }
  return performance.now() - began
}

export async function closeOnDeadLink(session) {
  const closing = send(await session.createUnidirectionalStream(), new Uint8Array(100))
  const outcome = closing.then(
    () => 'resolved',
    () => 'rejected'
  )
  const early = await Promise.race([outcome, sleep(300).then(() => 'waiting')])
  session.close()
  return [early, await Promise.race([outcome, sleep(300).then(() => 'waiting')])]
}

/** Whether 16 MiB go up while no timer fires, which is the worst that a hidden tab can do. */
export async function withoutTimers(session) {
  const { setTimeout, setInterval } = globalThis
  const late = sleep(15_000).then(() => false)
  Object.assign(globalThis, { setTimeout: ignore, setInterval: ignore })
  try {
    const sent = send(await session.createUnidirectionalStream(), new Uint8Array(2 ** 24))
    return await Promise.race([sent.then(() => true), late])
  } finally {
    Object.assign(globalThis, { setTimeout, setInterval })
  }
}
