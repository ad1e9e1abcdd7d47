// Works @fails-components/webtransport by the commands in ../puppet.py.
import { readFileSync } from 'node:fs'
import { createInterface } from 'node:readline'
import { Http2Server, WebTransport } from '@fails-components/webtransport'

const emit = (event, more) => console.log(JSON.stringify({ event, ...more }))
const encode = (bytes) => Buffer.from(bytes).toString('base64')
const decode = (text) => new Uint8Array(Buffer.from(text, 'base64'))
// The package reports a stream's error code only within its message.
const codeIn = (error) => /with code:(\d+)/.exec(error?.message)?.[1]

const streams = new Map()
let session, datagramWriter
let incoming = 0

function adopt(stream, { readable, writable }) {
  const ends = { reader: readable?.getReader(), writer: writable?.getWriter() }
  streams.set(stream, ends)
  const report = (event) => (error) => {
    if (codeIn(error)) emit(event, { stream, code: Number(codeIn(error)) })
  }
  ends.writer?.closed.catch(report('stopped'))
  if (ends.reader) {
    each(ends.reader, (bytes) => emit('data', { stream, data: encode(bytes) })).then(
      () => emit('fin', { stream }),
      report('reset')
    )
  }
}

async function each(reader, use) {
  for (let next = await reader.read(); !next.done; next = await reader.read()) use(next.value)
}

async function run(transport) {
  session = transport
  session.closed.then(({ closeCode, reason }) => emit('closed', { code: closeCode, reason }), () => {})
  try {
    await session.ready
  } catch {
    return emit('refused')
  }
  emit('ready')
  session.draining.then(() => emit('draining'))
  datagramWriter = session.datagrams.createWritable().getWriter()
  const arrived = (ends) => {
    const stream = `in${incoming++}`
    emit('stream', { stream })
    adopt(stream, ends)
  }
  await Promise.allSettled([
    each(session.datagrams.readable.getReader(), (bytes) => emit('datagram', { data: encode(bytes) })),
    each(session.incomingBidirectionalStreams.getReader(), arrived),
    each(session.incomingUnidirectionalStreams.getReader(), (readable) => arrived({ readable }))
  ])
}

const commands = {
  connect({ url, hash }) {
    const serverCertificateHashes = [{ algorithm: 'sha-256', value: Buffer.from(hash, 'hex') }]
    run(new WebTransport(url, { serverCertificateHashes, forceReliable: true }))
  },
  async listen({ pem }) {
    const text = readFileSync(pem, 'utf8')
    const server = new Http2Server({ port: 0, host: '127.0.0.1', secret: 'unused', cert: text, privKey: text })
    const sessions = server.sessionStream('/')
    server.startServer()
    await server.ready
    emit('listening', { port: server.address().port })
    each(sessions.getReader(), run)
  },
  async open({ stream, uni }) {
    const options = { waitUntilAvailable: true }
    if (uni) adopt(stream, { writable: await session.createUnidirectionalStream(options) })
    else adopt(stream, await session.createBidirectionalStream(options))
    emit('opened', { stream })
  },
  write: ({ stream, data }) => streams.get(stream).writer.write(decode(data)),
  finish: ({ stream }) => streams.get(stream).writer.close(),
  reset: ({ stream, code }) => streams.get(stream).writer.abort({ code }),
  stop: ({ stream, code }) => streams.get(stream).reader.cancel({ code }),
  datagram: ({ data }) => datagramWriter.write(decode(data)),
  close: ({ code, reason }) => session.close({ closeCode: code, reason }),
  drain: () => session.notifySessionDraining()
}

for await (const line of createInterface({ input: process.stdin })) {
  const { op, ...fields } = JSON.parse(line)
  ;(async () => commands[op](fields))().catch((error) => console.error(op, error.message))
}
process.exit(0)
