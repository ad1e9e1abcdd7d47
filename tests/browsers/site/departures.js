// The fine points of the W3C interface, tried on the module and on the browser's own classes.
// The server is Ending in test_departures.py.
import * as ours from '/webtransport.js'
import { decode, encode, next, text, whole } from './tools.js'

const ANTICIPATED = 'anticipatedConcurrentIncomingUnidirectionalStreams'
const frame = document.documentElement.appendChild(document.createElement('iframe')).contentWindow
let Transport, TransportError, defaults, sessions

function create(options) {
  const session = new Transport(`${origin}/session`, options)
  sessions.push(session)
  for (const each of [session.ready, session.closed]) each.catch(() => {})
  return session
}

async function connect(options) {
  const session = create({ ...defaults, ...options })
  await session.ready
  return session
}

/** The name of what `act` throws or rejects with. */
async function thrown(act) {
  try {
    await act()
    return 'nothing'
  } catch (error) {
    return error.name
  }
}

const refusals = (...all) =>
  Promise.all(all.map((options) => thrown(() => create({ ...defaults, ...options }))))
const readBack = (object, name, values) =>
  values.map((value) => ((object[name] = value), object[name]))
const datagramWriter = ({ datagrams }) =>
  (datagrams.createWritable?.() ?? datagrams.writable).getWriter()
const readersOf = (session) =>
  [
    session.incomingBidirectionalStreams,
    session.incomingUnidirectionalStreams,
    session.datagrams.readable
  ].map((each) => each.getReader())
const endingsOf = (readers) => Promise.all(readers.map((each) => thrown(() => each.closed)))

async function command(session, word) {
  const writer = (await session.createUnidirectionalStream()).getWriter()
  writer.write(encode(word)).catch(() => {})
}

async function echoed(...chunks) {
  const { readable, writable } = await (await connect()).createBidirectionalStream()
  const writer = writable.getWriter()
  for (const chunk of chunks) await writer.write(chunk)
  await writer.close()
  return [...new Uint8Array(await whole(readable))]
}

/** For each name: what the W3C text says, and how to see it. */
const cases = {
  'a missing URL': ['TypeError', () => thrown(() => new Transport())],
  'options that are not an object': ['TypeError', () => thrown(() => create(5))],
  'inherited options': [
    'SyntaxError',
    () => thrown(() => create(Object.create({ protocols: ['a', 'a'] })))
  ],
  'protocols of other types': [
    ['nothing', 'TypeError', 'SyntaxError'],
    () => refusals({ protocols: new Set(['a']) }, { protocols: 'a' }, { protocols: [1, '1'] })
  ],
  'unknown choices': [
    ['TypeError', 'TypeError'],
    () => refusals({ congestionControl: 'fast' }, { datagramsReadableType: 'text' })
  ],
  'bad headers': [
    ['TypeError', 'TypeError'],
    () => refusals({ headers: { 'a b': 'c' } }, { headers: { 'WT-Available-Protocols': 'a' } })
  ],
  'bad hashes': [
    ['TypeError', 'TypeError'],
    () =>
      refusals(
        { serverCertificateHashes: 5 },
        { serverCertificateHashes: [{ algorithm: 'sha-256', value: 5 }] }
      )
  ],
  'hashes in a Set count': [
    ['NotSupportedError'],
    () => {
      const hash = { algorithm: 'sha-256', value: new Uint8Array(32) }
      return refusals({ serverCertificateHashes: new Set([hash]), allowPooling: true })
    }
  ],
  'anticipated streams': [
    [200, 7, null, 'TypeError', 'TypeError'],
    async () => {
      const session = await connect({ [ANTICIPATED]: 200 })
      return [
        session[ANTICIPATED],
        ...readBack(session, ANTICIPATED, ['7.5', undefined]),
        await thrown(() => (session[ANTICIPATED] = 65536)),
        ...(await refusals({ [ANTICIPATED]: -1 }))
      ]
    }
  ],
  'attributes are on the prototype, and cannot be set': [
    ['[object WebTransport]', true, 'TypeError'],
    async () => {
      const session = await connect()
      return [
        `${session}`,
        'datagrams' in Transport.prototype,
        await thrown(() => (session.ready = 1))
      ]
    }
  ],
  'sendOrder is a whole number': [
    [3, 10, -1, 0, 0],
    async () => {
      const stream = await (await connect()).createUnidirectionalStream({ sendOrder: '3.9' })
      return [stream.sendOrder, ...readBack(stream, 'sendOrder', ['10', -1.5, NaN, Infinity])]
    }
  ],
  'options are read when the call is made': [
    1,
    async () => {
      const options = { sendOrder: 1 }
      const opening = (await connect()).createBidirectionalStream(options)
      options.sendOrder = 2
      return (await opening).writable.sendOrder
    }
  ],
  'a group made before ready': [
    [true, true, true],
    async () => {
      const session = create(defaults)
      const sendGroup = session.createSendGroup()
      const stream = await session.createUnidirectionalStream({ sendGroup })
      const first = stream.sendGroup
      const [second, third] = readBack(stream, 'sendGroup', [undefined, sendGroup])
      return [first === sendGroup, second === null, third === sendGroup]
    }
  ],
  "another session's group": [
    [
      'TypeError',
      'TypeError',
      'InvalidStateError',
      'InvalidStateError',
      'InvalidStateError',
      'TypeError'
    ],
    async () => {
      const session = await connect()
      const sendGroup = (await connect()).createSendGroup()
      const stream = await session.createUnidirectionalStream()
      await command(session, 'open')
      const incoming = await next(session.incomingBidirectionalStreams)
      const acts = [
        () => session.createBidirectionalStream({ sendGroup }),
        () => session.datagrams.createWritable({ sendGroup }),
        () => (stream.sendGroup = sendGroup),
        () => (incoming.writable.sendGroup = sendGroup),
        () => (session.datagrams.createWritable().sendGroup = sendGroup),
        () => (stream.sendGroup = {})
      ]
      return Promise.all(acts.map(thrown))
    }
  ],
  'datagram ages': [
    [5, null, null],
    async () => readBack((await connect()).datagrams, 'incomingMaxAge', ['5', undefined, '0'])
  ],
  'datagram counts': [
    [5, 2, 1],
    async () => readBack((await connect()).datagrams, 'outgoingMaxBufferedDatagrams', ['5', 2.5, 0])
  ],
  "another frame's buffers on a stream": [
    [1, 2, 4],
    () => echoed(frame.Uint8Array.of(1, 2).buffer, frame.Uint8Array.of(3, 4).subarray(1))
  ],
  "another frame's buffer as a datagram": [
    'hi',
    async () => {
      const session = await connect()
      await datagramWriter(session).write(frame.Uint8Array.from(encode('hi')).buffer)
      return decode(await next(session.datagrams.readable))
    }
  ],
  'a transferred buffer is empty': [
    [2],
    () => {
      const view = Uint8Array.of(1)
      structuredClone(view, { transfer: [view.buffer] })
      return echoed(view, view.buffer, Uint8Array.of(2))
    }
  ],
  'what only looks like a buffer': [
    'TypeError',
    () => thrown(() => echoed({ [Symbol.toStringTag]: 'ArrayBuffer', byteLength: 1 }))
  ],
  "another frame's error has a code": [
    'reset 7',
    async () => {
      const session = await connect()
      const writer = (await session.createUnidirectionalStream()).getWriter()
      await writer.write(encode('open'))
      const { readable } = await next(session.incomingBidirectionalStreams)
      // Browsers have only the earlier constructor.
      await writer.abort(new frame.WebTransportError({ streamErrorCode: 7 }))
      return text(readable)
    }
  ],
  'error codes are clamped': [
    [0, 2, 4, 7, 0],
    () =>
      [-1, 2.5, 3.5, '7', NaN].map(
        (streamErrorCode) => new TransportError({ streamErrorCode }).streamErrorCode
      )
  ],
  'the arguments of an error': [
    ['5', 'stream', 'TypeError'],
    async () => [
      new TransportError(5, null).message,
      new TransportError(null).source,
      await thrown(() => new TransportError('', { source: 'other' }))
    ]
  ],
  'a bad close leaves the session open': [
    ['TypeError', 'TypeError', 7, '\uFFFD'],
    async () => {
      const session = await connect()
      const refused = [
        await thrown(() => session.close(5)),
        await thrown(() => session.close({ reason: Symbol() }))
      ]
      session.close({ closeCode: '7', reason: '\uD800' })
      const { closeCode, reason } = await session.closed
      return [...refused, closeCode, reason]
    }
  ],
  "idle readers close with the page's close": [
    ['nothing', 'nothing', 'nothing'],
    async () => {
      const session = await connect()
      const readers = readersOf(session)
      session.close()
      return endingsOf(readers)
    }
  ],
  "idle readers close with the server's close": [
    ['nothing', 'nothing', 'nothing'],
    async () => {
      const session = await connect()
      await command(session, 'close')
      return endingsOf(readersOf(session))
    }
  ],
  'idle readers fail with the session': [
    ['WebTransportError', 'WebTransportError', 'WebTransportError'],
    async () => {
      const session = await connect()
      await command(session, 'abort')
      return endingsOf(readersOf(session))
    }
  ],
  'getStats after a close and after a failure': [
    ['nothing', 'InvalidStateError'],
    () => {
      const statsAfter = async (word) => {
        const session = await connect()
        await command(session, word)
        await thrown(() => session.closed)
        return thrown(() => session.getStats())
      }
      return Promise.all(['close', 'abort'].map(statsAfter))
    }
  ]
}

/** Where the module differs on purpose, as docs/websocket.md says. */
const kept = {
  "datagrams outlast the server's close, but not the page's": [
    ['one', 'two', 'nothing', true],
    async () => {
      const session = await connect({ datagramsReadableType: 'bytes' })
      await command(session, 'farewell')
      await session.closed
      const reader = session.datagrams.readable.getReader({ mode: 'byob' })
      const read = async () => decode((await reader.read(new Uint8Array(9))).value)
      const seen = [await read(), await read(), await thrown(() => reader.closed)]

      const other = await connect()
      await command(other, 'greet')
      await next(other.datagrams.readable)
      // The answer to this follows the second datagram.
      await command(other, 'open')
      await next(other.incomingBidirectionalStreams)
      other.close()
      return [...seen, (await next(other.datagrams.readable)) === undefined]
    }
  ],
  'datagram counts may be endless, but not negative': [
    ['Infinity', 'RangeError'],
    async () => {
      const { datagrams } = await connect()
      const name = 'incomingMaxBufferedDatagrams'
      return [
        `${readBack(datagrams, name, [Infinity])}`,
        await thrown(() => (datagrams[name] = -1))
      ]
    }
  ],
  'null hashes are none': [['nothing'], () => refusals({ serverCertificateHashes: null })]
}

/** Runs the cases on `subject`: a carrier of the module, or "browser" for its own classes. */
export async function run({ subject, hash, skip }) {
  const value = Uint8Array.from(hash.match(/../g), (x) => parseInt(x, 16))
  ;({ WebTransport: Transport, WebTransportError: TransportError } =
    subject === 'browser' ? globalThis : ours)
  defaults =
    subject === 'websocket'
      ? { fallbackDelay: 0 }
      : { serverCertificateHashes: [{ algorithm: 'sha-256', value }] }
  sessions = []
  const chosen = Object.entries({ ...cases, ...(subject === 'websocket' && kept) })
  const outcome = { carrier: (await connect()).carrier ?? 'browser', passed: 0, failed: {} }
  for (const [name, [expected, observe]] of chosen) {
    if (skip.includes(name)) continue
    const stuck = new Promise((resolve) => setTimeout(resolve, 5000, 'it never ended'))
    const seen = await Promise.race([(async () => observe())().catch(String), stuck])
    if (JSON.stringify(seen) === JSON.stringify(expected)) outcome.passed++
    else outcome.failed[name] = JSON.stringify(seen)
    // Chromium delays new sessions after one is closed while it connects.
    for (const session of sessions.splice(0))
      await thrown(() => session.ready.then(() => session.close()))
  }
  return outcome
}
