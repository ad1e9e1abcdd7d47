// The body of a function that works the session at args.url, and reports what it saw.
const value = Uint8Array.from(args.hash.match(/../g), (x) => parseInt(x, 16))
const session = new WebTransport(args.url, { serverCertificateHashes: [{ algorithm: 'sha-256', value }] })
await session.ready
const encode = (text) => new TextEncoder().encode(text)
const whole = (readable) => new Response(readable).arrayBuffer()
const text = async (readable) => new TextDecoder().decode(await whole(readable))
const next = async (readable) => (await readable.getReader().read()).value
const digest = async (bytes) => new Uint8Array(await crypto.subtle.digest('SHA-256', bytes)).join()
const send = async (writable, bytes) => {
  const writer = writable.getWriter()
  for (let at = 0; at < bytes.length; at += 65536) await writer.write(bytes.slice(at, at + 65536))
  await writer.close()
}
const seen = {}

let stream = await session.createBidirectionalStream()
send(stream.writable, encode('both ways'))
seen.bidirectional = await text(stream.readable)

const incoming = session.incomingUnidirectionalStreams.getReader()
send(await session.createUnidirectionalStream(), encode('one way'))
seen.unidirectional = await text((await incoming.read()).value)

seen.greeting = await text((await next(session.incomingBidirectionalStreams)).readable)

const big = new Uint8Array(args.size)
for (let at = 0; at < big.length; at += 65536) crypto.getRandomValues(big.subarray(at, at + 65536))
stream = await session.createBidirectionalStream()
send(stream.writable, big)
seen.intact = (await digest(await whole(stream.readable))) === (await digest(big))

const datagrams = (session.datagrams.createWritable?.() ?? session.datagrams.writable).getWriter()
const repeat = (message) => setInterval(() => datagrams.write(encode(message)).catch(() => {}), 50)
let timer = repeat('gram')
seen.datagram = new TextDecoder().decode(await next(session.datagrams.readable))
clearInterval(timer)

// On a bidirectional stream, Firefox reports a reset without its code.
await (await session.createUnidirectionalStream()).getWriter().write(encode('x'))
const reader = (await incoming.read()).value.getReader()
await reader.read()
timer = repeat('reset')
seen.reset = await reader.read().catch((error) => error.streamErrorCode)
clearInterval(timer)

timer = repeat('close')
const { closeCode, reason } = await session.closed
clearInterval(timer)
return { ...seen, closeCode, reason }
