// The page test that is run on every path, against Commanded in test_module.py.
import { WebTransport, WebTransportError } from '/webtransport.js'
import {
  decode,
  echo,
  echoedStreams,
  echoesBytes,
  encode,
  failure,
  next,
  send,
  text
} from './tools.js'

const describe = (error) => [
  error instanceof WebTransportError && error instanceof globalThis.WebTransportError,
  error.source,
  error.streamErrorCode
]
let options, lasting

/** What it saw. If it is stuck, the error says how far it got. */
export async function work(given) {
  const seen = {}
  const stuck = new Promise((resolve) => setTimeout(resolve, 50_000))
  if (await Promise.race([observe(seen, given), stuck])) return seen
  throw new Error(`stuck after ${JSON.stringify(seen)}`)
}

function configure({ hash, fallbackDelay }) {
  const value = Uint8Array.from(hash.match(/../g), (x) => parseInt(x, 16))
  options = {
    serverCertificateHashes: [{ algorithm: 'sha-256', value }],
    allowUnpinnedFallback: true,
    fallbackDelay: fallbackDelay ?? undefined
  }
}

/** Opens a session, and leaves it open. */
export async function linger(given) {
  configure(given)
  await echo(new WebTransport('/session', options), encode('x'))
}

async function observe(seen, { lacks, ...given }) {
  configure(given)
  const began = performance.now()
  const session = new WebTransport('/session', {
    ...options,
    protocols: ['unknown', 'chat/2 (new)']
  })
  seen.pending = session.reliability

  // All of these are asked for before the session is ready.
  const datagrams = session.datagrams.createWritable().getWriter()
  const early = Promise.all([
    echo(session, encode('both ways')).then(decode),
    session.createUnidirectionalStream().then((stream) => send(stream, encode('one way'))),
    next(session.incomingUnidirectionalStreams).then(text),
    next(session.incomingBidirectionalStreams).then(({ readable }) => text(readable)),
    datagrams.write(encode('gram')),
    next(session.datagrams.readable).then(decode)
  ])
  await session.ready
  seen.milliseconds = performance.now() - began
  seen.early = (await early).filter(Boolean)
  for (const name of ['carrier', 'reliability', 'protocol']) seen[name] = session[name]

  seen.intact = await echoesBytes(session, 20_000_000)
  // Chromium's own transport fails rather than wait for a stream.
  seen.streams = await echoedStreams(session, 1000, session.carrier === 'native' ? 20 : 1000)

  // On a bidirectional stream, Firefox's own transport reports no codes.
  const pair = async () => {
    const writer = (await session.createUnidirectionalStream()).getWriter()
    await writer.write(encode('x'))
    const reader = (await next(session.incomingUnidirectionalStreams)).getReader({ mode: 'byob' })
    await reader.read(new Uint8Array(1))
    return { reader, writer }
  }
  let { reader, writer } = await pair()
  datagrams.write(encode('reset'))
  seen.reset = describe(await failure(reader.read(new Uint8Array(1))))
  ;({ reader, writer } = await pair())
  datagrams.write(encode('stop'))
  seen.stop = describe(await failure(writer.closed))
  ;({ reader, writer } = await pair())
  await writer.abort(new WebTransportError('', { streamErrorCode: 45 }))
  seen.heardReset = decode(await next(session.datagrams.readable))
  if (!lacks.includes('heardStop')) {
    await (await pair()).reader.cancel(new WebTransportError('', { streamErrorCode: 46 }))
    seen.heardStop = decode(await next(session.datagrams.readable))
  }

  datagrams.write(encode('close'))
  const { closeCode, reason } = await session.closed
  seen.closed = [closeCode, reason]

  const worker = new Worker('/worker.js', { type: 'module' })
  worker.postMessage(options)
  seen.worker = await new Promise(
    (resolve) => (worker.onmessage = worker.onerror = (e) => resolve(e.data))
  )

  const brief = new WebTransport('/session', options)
  await echo(brief, encode('x'))
  brief.close({ closeCode: 47, reason: 'from the page' })

  lasting = new WebTransport('/session', options)
  await echo(lasting, encode('x'))
  return seen
}

/** After the server has begun to shut down. */
export async function drained() {
  // Neither browser's own transport reports a drain.
  if (lasting.carrier === 'websocket') await lasting.draining
  lasting.stream = await lasting.createBidirectionalStream()
  return decode(await echo(lasting, encode('still here')))
}

/** After the server has been killed. */
export async function killed() {
  lasting.stream.writable
    .getWriter()
    .write(encode('anyone?'))
    .catch(() => {})
  const read = await failure(lasting.stream.readable.getReader().read())
  return [describe(await failure(lasting.closed)).slice(0, 2), read instanceof Error]
}
