// The module against a WebSocket and a native transport that each case plays by hand. The bytes
// are built and read here, without the module's encoder.
import { decode, encode, failure, next, text } from './tools.js'

const [RESET, STOP, DATA, FIN, MAX_DATA, MAX_STREAM_DATA, MAX_BIDI, MAX_UNI] = Array.from(
  { length: 8 },
  (_, index) => 0x190b4d39 + index
)
const [DATAGRAM, CLOSE, DRAIN, FIRST] = [0, 0x2843, 0x78ae, 0x2d7a2b63]
const FIELDS = { [RESET]: 3, [STOP]: 2, [MAX_STREAM_DATA]: 2, [DATAGRAM]: 0, [CLOSE]: 0 }
const MIB = 2 ** 20
const PINNED = { serverCertificateHashes: [{ algorithm: 'sha-256', value: new Uint8Array(32) }] }

function varint(value) {
  const view = new DataView(new ArrayBuffer(8))
  view.setBigUint64(0, BigInt(value) | (3n << 62n))
  return [...new Uint8Array(view.buffer)]
}

function capsule(type, fields = [], data = []) {
  const head = [type, 8 * fields.length + data.length, ...fields].flatMap(varint)
  const bytes = new Uint8Array(head.length + data.length)
  bytes.set(head)
  bytes.set(data, head.length)
  return bytes
}

function* capsulesIn(bytes) {
  let at = 0
  const integer = () => {
    const digits = bytes.slice(at, (at += 2 ** (bytes[at] >> 6)))
    digits[0] &= 63
    return digits.reduce((sum, digit) => sum * 256 + digit)
  }
  while (at < bytes.length) {
    const [type, size] = [integer(), integer()]
    const end = at + size
    const fields = Array.from({ length: FIELDS[type] ?? 1 }, integer)
    yield { type, fields, data: bytes.slice(at, (at = end)) }
  }
}

let socket, native

class Socket {
  static OPEN = 1
  readyState = 0
  bufferedAmount = 0
  sent = []

  constructor(url, offers) {
    socket = Object.assign(this, { url, offers })
  }

  accept({ stream = 64 * MIB, data = 64 * MIB, count = 100, choice = -1 } = {}) {
    Object.assign(this, { readyState: 1, protocol: this.offers.at(choice) }).onopen()
    const grants = [
      [FIRST, stream],
      [MAX_DATA, data],
      [MAX_BIDI, count],
      [MAX_UNI, count]
    ]
    for (const [type, limit] of grants) this.say(type, [limit])
  }

  say(...parts) {
    this.onmessage({ data: capsule(...parts).buffer })
  }

  send(bytes) {
    this.sent.push(...capsulesIn(bytes))
  }

  close(code = 1005) {
    Object.assign(this, { readyState: 3, code })
  }

  of(...types) {
    return this.sent.filter(({ type }) => types.includes(type))
  }

  fields(type) {
    return this.of(type).map(({ fields }) => fields)
  }

  get size() {
    return this.of(DATA, FIN).reduce((sum, { data }) => sum + data.length, 0)
  }
}

class Native {
  closes = 0
  closed = new Promise(() => {})
  ready = new Promise((accept, refuse) => Object.assign(this, { accept, refuse }))
  datagrams = { readable: new ReadableStream({ start: (c) => c.enqueue(encode('native')) }) }

  constructor() {
    native = this
  }

  close() {
    this.closes++
  }
}

Object.assign(globalThis, { WebSocket: Socket, WebTransport: Native })
const { WebTransport, WebTransportError } = await import('/webtransport.js?scripted')
// As in a browser with no WebTransport at all.
const BrowserError = globalThis.WebTransportError
Object.assign(globalThis, { WebTransport: undefined, WebTransportError: undefined })
const bare = await import('/webtransport.js?bare')

function same(actual, expected) {
  const [left, right] = [actual, expected].map((each) => JSON.stringify(each))
  if (left !== right) throw new Error(`${left} is not ${right}`)
}

function says(error, pattern) {
  if (!pattern.test(error.message)) throw new Error(`"${error}" does not match ${pattern}`)
}

/** Lets the module do all that it can. */
async function settle() {
  const { port1, port2 } = new MessageChannel()
  for (let quiet = 0, last; quiet < 10; last = socket?.sent.length) {
    await new Promise((resolve) => ((port1.onmessage = resolve), port2.postMessage(0)))
    quiet = socket?.sent.length === last ? quiet + 1 : 0
  }
  port1.close()
}

async function until(holds) {
  while (!holds()) await new Promise((resolve) => setTimeout(resolve))
}

const isPending = (promise) => Promise.race([promise.then(() => false), settle().then(() => true)])
const write = (writable, bytes) => writable.getWriter().write(bytes)
const coded = (streamErrorCode) => new bare.WebTransportError('', { streamErrorCode })

async function connected(grants, options) {
  const session = new bare.WebTransport('/path', options)
  socket.accept(grants)
  await session.ready
  await settle()
  return session
}

const cases = {
  async 'A native session that is ready in time starts no WebSocket'() {
    const session = new WebTransport('/path', { fallbackDelay: 1 })
    native.accept()
    await session.ready
    await new Promise((resolve) => setTimeout(resolve, 2))
    same([session.carrier, session.reliability, socket], ['native', 'supports-unreliable', null])
  },

  async 'A native failure starts the WebSocket at once, and both causes are told'() {
    const session = new WebTransport('/path', { fallbackDelay: Infinity })
    native.refuse(new Error('no QUIC'))
    await settle()
    socket.onclose({ code: 1006 })
    const error = await failure(session.ready)
    says(error, /no QUIC.*could not connect \(1006\)/)
    same([error.source, error === (await failure(session.closed))], ['session', true])
    same((await failure(session.createBidirectionalStream())).name, 'InvalidStateError')
    same((await failure(next(session.datagrams.readable))) === error, true)
  },

  async 'When both are ready together, one is used and the other is closed unheard'() {
    for (const winner of ['native', 'websocket']) {
      socket = null
      const session = new WebTransport('/path', { fallbackDelay: 0 })
      await until(() => socket)
      if (winner === 'native') native.accept()
      socket.accept()
      socket.say(DATAGRAM, [], encode('websocket'))
      native.accept()
      same([decode(await next(session.datagrams.readable)), session.carrier], [winner, winner])
      same(await isPending(next(session.datagrams.readable)), true)
      same([native.closes, socket.of(CLOSE).length], winner === 'native' ? [0, 1] : [1, 0])
    }
  },

  async 'A slow native session still wins if the WebSocket fails'() {
    const session = new WebTransport('/path', { fallbackDelay: 0 })
    await until(() => socket)
    socket.onclose({ code: 1006 })
    same(await isPending(session.ready), true)
    native.accept()
    await session.ready
  },

  async 'A close before ready ends both attempts'() {
    const session = new WebTransport('/path', { fallbackDelay: 0 })
    await until(() => socket)
    session.close()
    says(await failure(session.ready), /before it was ready/)
    same([native.closes, socket.readyState], [1, 3])
  },

  async 'requireUnreliable and a pinned hash forbid the WebSocket'() {
    const strictest = { ...PINNED, allowUnpinnedFallback: true, requireUnreliable: true }
    says(await failure(new bare.WebTransport('/path', strictest).ready), /requireUnreliable/)
    says(await failure(new bare.WebTransport('/path', PINNED).ready), /allowUnpinnedFallback/)
    same(socket, null)
    await connected({}, { ...PINNED, allowUnpinnedFallback: true })
  },

  async 'Bad arguments are thrown at once'() {
    const thrown = async (...parts) =>
      (await failure((async () => new WebTransport(...parts))())).name
    for (const url of ['http://localhost/', '/path#', 'https://'])
      same(await thrown(url), 'SyntaxError')
    for (const protocols of [['a', 'a'], [''], ['é']])
      same(await thrown('/', { protocols }), 'SyntaxError')
    same(await thrown('/', { ...PINNED, allowPooling: true }), 'NotSupportedError')
    same(await thrown('/', { fallbackDelay: -1 }), 'RangeError')
    same(native, null)
  },

  async 'It offers its protocols in order, and begins with its credit'() {
    const session = await connected({ choice: 1 }, { protocols: ['a-._~', "b/%'("] })
    same(socket.url, `wss://${location.host}/path`)
    same(
      socket.offers.map((each) => each.replace('twisted-webtransport.1', '')),
      ['.a-._~', '.b%2F%25%27%28', '']
    )
    same([session.protocol, session.reliability], ["b/%'(", 'reliable-only'])
    const first = socket.sent.map(({ type, fields }) => [type, ...fields])
    same(first, [
      [FIRST, 2 * MIB],
      [MAX_DATA, 32 * MIB],
      [MAX_BIDI, 100],
      [MAX_UNI, 100]
    ])
  },

  async 'Errors pass for either class, in either form of the constructor'() {
    for (const error of [
      new WebTransportError('', { streamErrorCode: 7 }),
      new WebTransportError({ streamErrorCode: 7 })
    ]) {
      same(
        [error instanceof BrowserError, error.source, error.streamErrorCode],
        [true, 'stream', 7]
      )
    }
    same(
      [new BrowserError() instanceof WebTransportError, new Error() instanceof WebTransportError],
      [true, false]
    )
    for (const Class of [WebTransportError, bare.WebTransportError]) {
      const error = new Class('why', { source: 'session' })
      same([error.name, error.message, error.source], ['WebTransportError', 'why', 'session'])
      same(
        [error instanceof DOMException, error instanceof Class, error.streamErrorCode],
        [true, true, null]
      )
    }
  },

  async 'Capsules may be split anywhere, and unknown ones are skipped'() {
    const session = await connected()
    const parts = [
      capsule(99, [1], [2]),
      capsule(FIN, [7], encode('hello')),
      capsule(DATAGRAM, [], encode('gram'))
    ]
    for (const byte of parts.flatMap((each) => [...each]))
      socket.onmessage({ data: Uint8Array.of(byte).buffer })
    socket.say(FIN, [3])
    same(await text(await next(session.incomingUnidirectionalStreams)), '')
    same(await text(await next(session.incomingUnidirectionalStreams)), 'hello')
    same(decode(await next(session.datagrams.readable)), 'gram')
  },

  async 'A writer waits for stream credit, session credit and the socket'() {
    const session = await connected({ stream: 10, data: 20 })
    const written = write(await session.createUnidirectionalStream(), new Uint8Array(MIB))
    same([await isPending(written), socket.size], [true, 10])
    socket.say(MAX_STREAM_DATA, [2, MIB])
    same([await isPending(written), socket.size], [true, 20])
    socket.bufferedAmount = MIB
    socket.say(MAX_DATA, [MIB])
    same([await isPending(written), socket.size], [true, 20])
    socket.bufferedAmount = 0
    await written
    await until(() => socket.size === MIB)
  },

  async 'Opening a stream waits for credit, unless told not to'() {
    const session = await connected({ count: 0 })
    same(
      (await failure(session.createBidirectionalStream({ waitUntilAvailable: false }))).name,
      'QuotaExceededError'
    )
    const [first, second] = [
      session.createBidirectionalStream(),
      session.createBidirectionalStream()
    ]
    socket.say(MAX_BIDI, [1])
    await first
    same([await isPending(second), socket.fields(DATA)], [true, [[0]]])
    session.close()
    same((await failure(second)).name, 'InvalidStateError')
  },

  async 'A higher sendOrder goes first, and groups take turns'() {
    const session = await connected()
    const all = [{ sendOrder: 1 }, { sendOrder: 2 }, { sendGroup: session.createSendGroup() }]
    const streams = await Promise.all(all.map((each) => session.createUnidirectionalStream(each)))
    await settle()
    socket.sent = []
    await Promise.all(
      streams.map(async (stream) => {
        const writer = stream.getWriter()
        for (let count = 0; count < 50; count++) await writer.write(new Uint8Array(10000))
        await writer.close()
      })
    )
    const ids = socket
      .of(DATA, FIN)
      .filter(({ data }) => data.length)
      .map(({ fields }) => fields[0])
    same([ids.indexOf(2) > ids.lastIndexOf(6), ids.indexOf(10) < ids.lastIndexOf(6)], [true, true])
  },

  async 'An abort does not wait behind a blocked write, and a stop is answered'() {
    const session = await connected({ stream: 5 })
    const writers = []
    for (const _ of 'abc') writers.push((await session.createUnidirectionalStream()).getWriter())
    const writes = writers.slice(0, 2).map((each) => failure(each.write(new Uint8Array(MIB))))
    await settle()
    await writers[0].abort(coded(2 ** 32 - 1))
    socket.say(STOP, [6, 9])
    same(
      (await Promise.all(writes)).map((error) => error.streamErrorCode),
      [2 ** 32 - 1, 9]
    )
    same((await failure(writers[2].write('text'))).name, 'TypeError')
    socket.say(MAX_STREAM_DATA, [2, MIB])
    await settle()
    same(
      [socket.fields(RESET), socket.size],
      [
        [
          [2, 2 ** 32 - 1, 5],
          [6, 9, 5],
          [10, 0, 0]
        ],
        10
      ]
    )
  },

  async 'Credit follows reading, by a BYOB reader too'() {
    const session = await connected()
    socket.say(DATA, [3], new Uint8Array(2 * MIB).fill(7))
    const reader = (await next(session.incomingUnidirectionalStreams)).getReader({ mode: 'byob' })
    await settle()
    same(socket.fields(MAX_STREAM_DATA), [])
    same([...(await reader.read(new Uint8Array(3))).value], [7, 7, 7])
    await settle()
    same(socket.fields(MAX_STREAM_DATA), [[3, 2 * MIB + 3]])
    await reader.read(new Uint8Array(2 * MIB))
    const last = reader.read(new Uint8Array(1))
    socket.say(FIN, [3])
    same((await last).done, true)
  },

  async 'Data that is cancelled or reset gives its session credit back'() {
    const session = await connected()
    for (let id = 3; id < 4 * 40; id += 4) {
      socket.say(DATA, [id], new Uint8Array(MIB))
      if (id % 8 === 3) await (await next(session.incomingUnidirectionalStreams)).cancel(coded(4))
      socket.say(DATA, [id], new Uint8Array(MIB))
      socket.say(RESET, [id, 5, 2 * MIB])
      if (id % 8 === 7)
        same(
          (await failure(next(await next(session.incomingUnidirectionalStreams)))).streamErrorCode,
          5
        )
    }
    await settle()
    same([socket.fields(STOP)[0], socket.fields(MAX_DATA).at(-1)[0] > 80 * MIB], [[3, 4], true])
  },

  async 'Streams that the page has not taken hold their places'() {
    const session = await connected()
    for (let id = 3; id < 400; id += 4) socket.say(FIN, [id])
    await settle()
    same(socket.fields(MAX_UNI), [[100]])
    await next(session.incomingUnidirectionalStreams)
    await settle()
    same(socket.fields(MAX_UNI), [[100], [101]])
  },

  async 'Unread datagrams are dropped, oldest first, by count, size and age'() {
    const session = await connected()
    const { datagrams } = session
    for (let count = 0; count < 1030; count++) socket.say(DATAGRAM, [], encode(count))
    same(decode(await next(datagrams.readable)), '6')
    for (let count = 0; count < 20; count++)
      socket.say(DATAGRAM, [], new Uint8Array(65535).fill(count))
    same((await next(datagrams.readable))[0], 4)
    datagrams.incomingMaxAge = 1
    const late = performance.now() + 3
    await until(() => performance.now() > late)
    same(await isPending(next(datagrams.readable)), true)
    const { droppedIncoming, expiredIncoming } = (await session.getStats()).datagrams
    same([droppedIncoming, expiredIncoming], [1033, 15])
  },

  async 'On a full socket, datagram writes wait, and a page that goes on loses its oldest'() {
    const { datagrams } = await connected()
    datagrams.outgoingMaxBufferedDatagrams = 2
    socket.bufferedAmount = MIB
    const writer = datagrams.writable.getWriter()
    await writer.write(encode('first'))
    same(await isPending(writer.write(encode('second'))), true)
    const writes = Array.from({ length: 100 }, (_, count) => writer.write(encode(count)))
    same(await isPending(writes[0]), true)
    await new Promise((resolve) => setTimeout(resolve, 1050))
    writer.write(encode('last'))
    await writes.at(-1)
    socket.bufferedAmount = 0
    await writer.write(new Uint8Array(65536))
    await settle()
    same(
      socket.of(DATAGRAM).map(({ data }) => decode(data)),
      ['99', 'last']
    )
  },

  async 'Without receipts, a close waits for the socket to empty, or fails with the session'() {
    const session = await connected()
    const close = async () => (await session.createUnidirectionalStream()).close()
    // In Firefox the module doubts the last message's worth of the count.
    const unsent = /Firefox\//.test(navigator.userAgent) ? 1000 : 1
    socket.bufferedAmount = unsent
    const first = close()
    same(await isPending(first), true)
    socket.bufferedAmount = 0
    await first
    socket.bufferedAmount = unsent
    const second = close()
    await settle()
    socket.onclose({ code: 1006 })
    says(await failure(second), /cut off/)
  },

  async 'Without receipts, a hidden page gives the socket more, since its timers are slow'() {
    const session = await connected()
    socket.bufferedAmount = MIB
    Object.defineProperty(document, 'hidden', { value: true, configurable: true })
    const written = write(await session.createUnidirectionalStream(), new Uint8Array(MIB / 2))
    const waited = await isPending(written)
    delete document.hidden
    same(waited, false)
  },

  async 'A receipt for more than was sent ends the session'() {
    const session = await connected()
    socket.say(0x2d7a2b65, [MIB, 0])
    says(await failure(session.closed), /receipt for 1048576 bytes/)
  },

  async 'Datagrams can be read into a buffer'() {
    const { datagrams } = await connected({}, { datagramsReadableType: 'bytes' })
    for (const each of ['', 'one', 'too long']) socket.say(DATAGRAM, [], encode(each))
    const reader = datagrams.readable.getReader({ mode: 'byob' })
    same(decode((await reader.read(new Uint8Array(5))).value), 'one')
    same((await failure(reader.read(new Uint8Array(5)))).name, 'RangeError')
  },

  async 'A close follows what was written, and leaves the socket for the server to close'() {
    const session = await connected()
    const { readable, writable } = await session.createBidirectionalStream()
    await write(writable, encode('last words'))
    session.close({ closeCode: 258, reason: `.${'é'.repeat(600)}` })
    const { type, data } = socket.sent.at(-1)
    same([type, [...data.subarray(0, 4)], data.length], [CLOSE, [0, 0, 1, 2], 4 + 1023])
    same([socket.size, socket.readyState, (await session.closed).closeCode], [10, 1, 258])
    same((await failure(next(readable))).name, 'AbortError')
    await until(() => socket.code === 1000)
  },

  async 'After a drain it goes on, and after a close whole streams can be read'() {
    const session = await connected()
    socket.say(DRAIN)
    await session.draining
    socket.say(FIN, [3], encode('whole'))
    socket.say(DATA, [7], encode('part'))
    socket.say(CLOSE, [], [0, 0, 0, 7, ...encode('bye')])
    socket.onclose({ code: 1006 })
    same(await session.closed, { closeCode: 7, reason: 'bye' })
    const streams = session.incomingUnidirectionalStreams
    same(await text(await next(streams)), 'whole')
    same((await failure(next(await next(streams)))).source, 'session')
    same([await next(streams), await next(session.datagrams.readable)], [undefined, undefined])
  },

  async 'A WebSocket that ends without a close capsule is an error, even with code 1000'() {
    const session = await connected()
    const { readable, writable } = await session.createBidirectionalStream()
    socket.onclose({ code: 1000 })
    const { incomingBidirectionalStreams: streams, datagrams } = session
    for (const each of [readable, streams, datagrams.readable])
      says(await failure(next(each)), /cut off/)
    for (const each of [writable, datagrams.writable])
      says(await failure(write(each, encode('x'))), /cut off/)
    same((await failure(session.closed)).source, 'session')
  },

  async 'A server that breaks a rule ends the session, and the rule is named'() {
    const full = new Uint8Array(2 * MIB)
    const faults = [
      [/stream 3 went over/, [DATA, [3], full], [DATA, [3], [0]]],
      [
        /session's data went over/,
        ...Array.from({ length: 17 }, (_, n) => [DATA, [4 * n + 3], full])
      ],
      [/count of bidirectional streams/, [DATA, [401]]],
      [/after the end of stream 3/, [FIN, [3]], [DATA, [3], [0]]],
      [/page's to open/, [DATA, [0]]],
      [/against unidirectional stream 3/, [STOP, [3, 0]]],
      [/0x190b4d39 is malformed/, [RESET, [3, 0]]],
      [/0x190b4d39 is malformed/, [RESET, [3, 2 ** 32, 0]]],
      [/0x190b4d3b is malformed/, [DATA]],
      [/0x2843 is malformed/, [CLOSE, [], [0]]],
      [/0x2843 is malformed/, [CLOSE, [], new Uint8Array(1029)]],
      [/was text/]
    ]
    for (const [pattern, ...capsules] of faults) {
      const session = await connected()
      for (const parts of capsules) socket.say(...parts)
      socket.onmessage({ data: 'text' })
      says(await failure(session.closed), pattern)
      same(socket.code, 4002)
    }
  }
}

/** Each case's name, with "passed" or what went wrong. */
export async function run() {
  const outcomes = {}
  let current
  addEventListener(
    'unhandledrejection',
    ({ reason }) => (outcomes[`${current}, unhandled`] = `${reason}`)
  )
  for (const [name, test] of Object.entries(cases)) {
    ;[current, socket, native] = [name, null, null]
    const stuck = new Promise((resolve) => setTimeout(resolve, 15000, 'it never ended'))
    outcomes[name] = await Promise.race([
      test().then(
        () => 'passed',
        (e) => `${e}\n${e.stack}`
      ),
      stuck
    ])
  }
  return outcomes
}
