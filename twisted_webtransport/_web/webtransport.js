// WebTransport for pages and workers on any network:
//
//     import { WebTransport } from '/webtransport.js'
//
// It tries the browser's own transport, and carries the session over a WebSocket if that fails
// or is slow.
//
// This file is built from browser/src by scripts/build-module. Do not edit it.

// Sizes, counts and delays.

const KIB = 1024;
const MIB = 1024 * KIB;
/** Unread bytes on a stream, and in a session. */
const STREAM_WINDOW = 2 * MIB;
const SESSION_WINDOW = 32 * MIB;
/** Streams of each kind that the server may have open, unless the page anticipates more. */
const MAX_STREAMS = 100;
/** Unsent bytes on a stream at which its writer waits. Also the size of a full message. */
const WRITE_BUFFER = 64 * KIB;
/** Bytes that a stream sends before the next has its turn. */
const TURN_SIZE = 16 * KIB;
/** Bytes that may be on their way to the server, with no receipt yet. */
const MIN_SEND_WINDOW = 16 * KIB;
const FIRST_SEND_WINDOW = 32 * KIB;
const MAX_SEND_WINDOW = 16 * MIB;
/** The most bytes between two requests for a receipt. More requests would slow a fast link. */
const RECEIPT_SPACING = 512 * KIB;
/** Without receipts, the WebSocket's `bufferedAmount` at which streams and datagrams wait. */
const SOCKET_BUFFER = 512 * KIB;
const MAX_DATAGRAM_SIZE = 65535;
/** Datagrams, and their bytes, in each queue. */
const DATAGRAM_COUNT = 1024;
const DATAGRAM_BUFFER = 1 * MIB;
const MAX_REASON = 1024;
const MAX_CODE = 2 ** 32 - 1;

// In milliseconds.
const FALLBACK_DELAY = 300;
/**
 * For the answer to a WebSocket's handshake: a little over the server's default acceptTimeout.
 * Chromium by itself waits 4 minutes.
 */
const HANDSHAKE_TIMEOUT = 35_000;
/** How much longer Firefox's own transport may try, once the WebSocket has failed. */
const NATIVE_GRACE = 4000;
const FIRST_CREDIT_TIMEOUT = 10_000;
/** A WebSocket is dead after this many silent intervals, which takes 15 to 18 s. */
const MAX_SILENT_INTERVALS = 5;
const LIVENESS_INTERVAL = 3000;
/** How long a page that is being left is held up, so that its WebSockets can send their closes. */
const LEAVING_DELAY = 30;
const CLOSE_TIMEOUT = 1000;
/** How long bytes should queue on their way to the server. An urgent write waits behind them. */
const QUEUE_DELAY = 100;
/** How long a page may write datagrams faster than they leave, before the oldest are dropped. */
const DATAGRAM_OVERRUN = 1000;
/** A WebSocket has no event for a fall in `bufferedAmount`. */
const POLL_INTERVAL = 4;

/** @type {(value: number, least: number, most: number) => number} */
const clamp = (value, least, most) => Math.min(Math.max(value, least), most);

// Converting a page's values to the types of the W3C interface, by the rules of Web IDL.

/** @param {unknown} value */
const isObject = (value) => Object(value) === value;

/** @type {(value: any) => number} Unlike `Number`, it refuses a BigInt. */
const toNumber = (value) => +value;

/** @type {(value: unknown) => number} */
const toUnsignedLong = (value) => toNumber(value) >>> 0;

/** @param {unknown} value */
function toLongLong(value) {
  const number = toNumber(value);
  return Number.isFinite(number) ? Number(BigInt.asIntN(64, BigInt(Math.trunc(number)))) : 0
}

/** @type {(value: unknown, most: number) => number} The nearest whole number from 0 to `most`. */
function toClamped(value, most) {
  const number = Math.min(Math.max(toNumber(value) || 0, 0), most);
  const isHalfway = number % 1 === 0.5;
  // A tie goes to the even number.
  return isHalfway ? 2 * Math.round(number / 2) : Math.round(number)
}

/** @type {(value: unknown, name: string) => number} It refuses what is out of range. */
function toUnsignedShort(value, name) {
  const number = Math.trunc(toNumber(value));
  if (number >= 0 && number <= 65535) return Math.abs(number)
  throw new TypeError(`${name} must be from 0 to 65535, not ${number}.`)
}

/** @type {(value: unknown) => string} Half of a surrogate pair becomes U+FFFD. */
const toUSVString = (value) => `${value}`.replace(/\p{Surrogate}/gu, '\uFFFD');

/** @type {<T extends string>(value: unknown, name: string, choices: T[]) => T} */
function toEnum(value, name, choices) {
  const text = `${value}`;
  const choice = choices.find((each) => each === text);
  if (choice !== undefined) return choice
  throw new TypeError(`${name} must be one of ${choices.join(', ')}, not "${text}".`)
}

/** @type {(value: any, name: string) => unknown[]} */
function toSequence(value, name) {
  if (isObject(value) && typeof value[Symbol.iterator] === 'function') return [...value]
  throw new TypeError(`${name} must be an array, or another iterable object.`)
}

/** @type {(value: any, name: string) => Record<string, any>} */
function toDictionary(value, name) {
  if (value === undefined || value === null) return {}
  if (isObject(value)) return value
  throw new TypeError(`${name} must be an object.`)
}

// WebTransportError, and the errors that the module makes.



// Taken now, because a page may put our class in its place. Some browsers have none.
/** @type {any} */
const NativeError = globalThis.WebTransportError;
/** @type {new (...parts: unknown[]) => DOMException} */
const BaseError = NativeError ?? DOMException;

/**
 * @param {string} message
 * @param {api.WebTransportErrorOptions} options
 */
function baseErrorArguments(message, options) {
  if (!NativeError) return [message, 'WebTransportError']
  try {
    if (new NativeError('probe', {}).message === 'probe') return [message, options]
  } catch {
    // This browser has the earlier constructor, which takes one dictionary.
  }
  return [{ message, streamErrorCode: options.streamErrorCode ?? undefined }]
}

/**
 * It extends the browser's class, since a native stream takes its code from nothing else.
 *
 * @implements {api.WebTransportError}
 */
class WebTransportError extends BaseError {
  #source
  #code

  /**
   * @param {string | api.WebTransportErrorOptions & { message?: string }} message
   * @param {api.WebTransportErrorOptions} options
   */
  constructor(message = '', options = {}) {
    const isEarlierForm = typeof message === 'object' && arguments.length < 2;
    const given = toDictionary(isEarlierForm ? message : options, 'options');
    const text = `${isEarlierForm ? (given.message ?? '') : message}`;
    const { source: givenSource = 'stream', streamErrorCode: code = null } = given;
    const source = toEnum(givenSource, 'source', ['session', 'stream']);
    const streamErrorCode = code === null ? null : toClamped(code, MAX_CODE);
    super(...baseErrorArguments(text, { source, streamErrorCode }));
    this.#source = source;
    this.#code = streamErrorCode;
  }

  get source() {
    return this.#source
  }

  get streamErrorCode() {
    return this.#code
  }

  /** @param {unknown} value */
  static [Symbol.hasInstance](value) {
    const { prototype } = this === WebTransportError ? (NativeError ?? this) : this;
    return Object.prototype.isPrototypeOf.call(prototype, Object(value))
  }
}

/** The server broke a rule of the capsule protocol. */
class ProtocolViolation extends Error {}

/** @param {string} message */
const sessionError = (message) => new WebTransportError(message, { source: 'session' });

const endedError = () => new DOMException('The session has ended.', 'InvalidStateError');

/**
 * @param {unknown} reason What the page gave to `abort` or `cancel`.
 * @returns {number}
 */
function codeOf(reason) {
  if (reason instanceof WebTransportError) return reason.streamErrorCode ?? 0
  try {
    // The browser's getter knows an error that another frame made, and throws for anything else.
    return Reflect.get(NativeError.prototype, 'streamErrorCode', reason) ?? 0
  } catch {
    return 0
  }
}

/** @param {unknown} error */
const messageOf = (error) => (error instanceof Error ? error.message : String(error));

// Copying, encoding and queueing bytes.

/** @typedef {Uint8Array<ArrayBuffer>} Bytes */

/**
 * Unlike `instanceof`, it knows a buffer that another frame made.
 *
 * @param {unknown} value
 * @returns {value is ArrayBuffer}
 */
function isArrayBuffer(value) {
  try {
    // The getter throws for anything else.
    Reflect.get(ArrayBuffer.prototype, 'byteLength', value);
    return true
  } catch {
    return false
  }
}

/** @param {unknown} source */
function copyOf(source, name = 'A chunk') {
  const isView = ArrayBuffer.isView(source);
  if (!isView && !isArrayBuffer(source)) {
    throw new TypeError(`${name} must be an ArrayBuffer or a view of one.`)
  }
  const buffer = isView ? source.buffer : source;
  // A buffer that has been transferred counts as empty, and cannot be viewed.
  if (!buffer.byteLength) return new Uint8Array()
  return new Uint8Array(buffer, isView ? source.byteOffset : 0, source.byteLength).slice()
}

/** @type {(text: string, most: number) => Bytes} It cuts between characters. */
function encodeText(text, most) {
  const bytes = new Uint8Array(most);
  return bytes.subarray(0, new TextEncoder().encodeInto(text, bytes).written)
}

class ByteQueue {
  /** @type {Bytes[]} */
  #chunks = []
  size = 0

  /** @param {Bytes} chunk */
  push(chunk) {
    if (chunk.length) this.#chunks.push(chunk);
    this.size += chunk.length;
  }

  /** Up to `most` bytes, in a buffer of their own. */
  take(most = Infinity) {
    const taken = new Uint8Array(Math.min(most, this.size));
    let emptied = 0;
    for (let at = 0; at < taken.length;) {
      const chunk = this.#chunks[emptied];
      const size = Math.min(chunk.length, taken.length - at);
      taken.set(chunk.subarray(0, size), at);
      at += size;
      if (size < chunk.length) this.#chunks[emptied] = chunk.subarray(size);
      else emptied++;
    }
    this.#chunks.splice(0, emptied);
    this.size -= taken.length;
    return taken
  }

  clear() {
    this.#chunks = [];
    this.size = 0;
  }
}

// Checking what a page gives to the constructor and to `close`.



/** @type {(value: unknown, name: string) => number | null} */
const toStreamCount = (value, name) =>
  value === undefined || value === null ? null : toUnsignedShort(value, name);

/** @param {unknown} hash */
function toHash(hash) {
  const { algorithm, value } = toDictionary(hash, 'A certificate hash');
  if (algorithm === undefined) throw new TypeError('A certificate hash needs an algorithm.')
  return { algorithm: `${algorithm}`, value: copyOf(value, "A certificate hash's value") }
}

/** @param {HeadersInit} given */
function toHeaders(given) {
  const headers = new Headers(given);
  if (headers.has('WT-Available-Protocols')) {
    throw new TypeError('Give protocols instead of a WT-Available-Protocols header.')
  }
  return [...headers]
}

/** @type {Record<string, (value: any, name: string) => unknown>} How each option is converted. */
const OPTION_TYPES = {
  allowPooling: Boolean,
  allowUnpinnedFallback: Boolean,
  anticipatedConcurrentIncomingBidirectionalStreams: toStreamCount,
  anticipatedConcurrentIncomingUnidirectionalStreams: toStreamCount,
  carrier: (value, name) => toEnum(value, name, ['auto', 'native', 'websocket']),
  congestionControl: (value, name) => toEnum(value, name, ['default', 'low-latency', 'throughput']),
  datagramsReadableType: (value, name) => toEnum(value, name, ['bytes']),
  fallbackDelay: (value) => value,
  headers: toHeaders,
  protocols: (value, name) => toSequence(value, name).map((each) => `${each}`),
  requireUnreliable: Boolean,
  serverCertificateHashes: (value, name) => toSequence(value ?? [], name).map(toHash)
};

/**
 * A converted copy, since a carrier may start after the page has changed its object.
 *
 * @param {unknown} given
 * @returns {api.WebTransportOptions}
 */
function readOptions(given) {
  const options = toDictionary(given, 'options');
  // The browser may know options that we do not.
  const copy = { ...options };
  for (const [name, convert] of Object.entries(OPTION_TYPES)) {
    const value = options[name];
    if (value !== undefined) copy[name] = convert(value, name);
  }
  return copy
}

/** @param {unknown} given */
function readCloseInfo(given) {
  const { closeCode, reason = '' } = toDictionary(given, 'closeInfo');
  return { closeCode: toUnsignedLong(closeCode), reason: toUSVString(reason) }
}

/** @param {string} given */
function parseURL(given) {
  let url;
  try {
    url = new URL(given, globalThis.document?.baseURI ?? globalThis.location?.href);
  } catch {
    throw new DOMException(`${given} is not a URL.`, 'SyntaxError')
  }
  if (url.protocol === 'https:' && !url.href.includes('#')) return url
  throw new DOMException(`${url} must begin with https: and have no fragment.`, 'SyntaxError')
}

/** @param {api.WebTransportOptions} options */
function checkOptions({
  protocols = [],
  allowPooling,
  serverCertificateHashes,
  fallbackDelay = 0
}) {
  if (
    new Set(protocols).size < protocols.length ||
    protocols.some((p) => !/^[ -~]{1,512}$/.test(p))
  ) {
    const rule = 'Protocols must differ, and have 1 to 512 printable ASCII characters.';
    throw new DOMException(rule, 'SyntaxError')
  }
  if (allowPooling && serverCertificateHashes?.length) {
    throw new DOMException('allowPooling excludes serverCertificateHashes.', 'NotSupportedError')
  }
  if (!(fallbackDelay >= 0)) throw new RangeError(`fallbackDelay cannot be ${fallbackDelay}.`)
}

// The object that a page knows as `transport.datagrams`.



/**
 * What `Datagrams` needs of its session.
 *
 * @typedef {object} DatagramSession
 * @property {DatagramPolicy} incoming
 * @property {DatagramPolicy} outgoing
 * @property {ReadableStream<Bytes>} readable
 * @property {() => number} maxSize
 * @property {(options: api.WebTransportSendOptions) => DatagramSender} createSender
 */

/** @implements {api.WebTransportDatagramDuplexStream} */
class Datagrams {
  #session

  /** @param {DatagramSession} session */
  constructor(session) {
    this.#session = session;
    this.readable = session.readable;
    this.writable = this.createWritable();
  }

  /** @param {api.WebTransportSendOptions} options */
  createWritable(options = {}) {
    return this.#session.createSender(options).writable
  }

  get maxDatagramSize() {
    return this.#session.maxSize()
  }

  get incomingMaxAge() {
    return this.#session.incoming.maxAge
  }

  set incomingMaxAge(age) {
    this.#session.incoming.setMaxAge(toNumber(age ?? 0));
  }

  get outgoingMaxAge() {
    return this.#session.outgoing.maxAge
  }

  set outgoingMaxAge(age) {
    this.#session.outgoing.setMaxAge(toNumber(age ?? 0));
  }

  get incomingMaxBufferedDatagrams() {
    return this.#session.incoming.maxCount
  }

  set incomingMaxBufferedDatagrams(count) {
    this.#session.incoming.setMaxCount(Math.floor(toNumber(count)));
  }

  get outgoingMaxBufferedDatagrams() {
    return this.#session.outgoing.maxCount
  }

  set outgoingMaxBufferedDatagrams(count) {
    this.#session.outgoing.setMaxCount(Math.floor(toNumber(count)));
  }

  get incomingHighWaterMark() {
    return this.incomingMaxBufferedDatagrams
  }

  set incomingHighWaterMark(count) {
    this.incomingMaxBufferedDatagrams = count;
  }

  get outgoingHighWaterMark() {
    return this.outgoingMaxBufferedDatagrams
  }

  set outgoingHighWaterMark(count) {
    this.outgoingMaxBufferedDatagrams = count;
  }
}

// A bounded queue of datagrams, and its limits.



/** What a page can set for one direction, and what that has cost. */
class DatagramPolicy {
  /** @type {number | null} */
  maxAge = null
  maxCount = DATAGRAM_COUNT
  dropped = 0
  expired = 0

  /** @param {number | null} age */
  setMaxAge(age) {
    if (age !== null && !(age >= 0)) throw new RangeError(`An age cannot be ${age}.`)
    this.maxAge = age || null;
  }

  /** @param {number} count */
  setMaxCount(count) {
    if (!(count >= 0)) throw new RangeError(`A count cannot be ${count}.`)
    this.maxCount = Math.max(1, count);
  }
}

/** It drops its oldest to stay within its limits. */
class DatagramQueue {
  /** @type {{ data: Bytes, time: number }[]} */
  #entries = []
  #bytes = 0
  #policy

  /** @param {DatagramPolicy} policy */
  constructor(policy) {
    this.#policy = policy;
  }

  get length() {
    return this.#entries.length
  }

  get full() {
    const room = DATAGRAM_BUFFER - this.#bytes;
    return this.length >= this.#policy.maxCount || room < MAX_DATAGRAM_SIZE
  }

  /**
   * @param {Bytes} data
   * @param {number} time When its age began.
   */
  push(data, time = performance.now()) {
    this.#entries.push({ data, time });
    this.#bytes += data.length;
    while (this.length > this.#policy.maxCount || this.#bytes > DATAGRAM_BUFFER) {
      this.#shift();
      this.#policy.dropped++;
    }
  }

  take() {
    const oldest = performance.now() - (this.#policy.maxAge ?? Infinity);
    while (this.length && this.#entries[0].time < oldest) {
      this.#shift();
      this.#policy.expired++;
    }
    return this.#shift()
  }

  clear() {
    this.#entries = [];
    this.#bytes = 0;
  }

  #shift() {
    const data = this.#entries.shift()?.data;
    this.#bytes -= data?.length ?? 0;
    return data
  }
}

// What streams and datagrams share: send groups, send order and byte streams.


/** Some browsers have no byte streams, and so no BYOB readers. */
const BYTE_STREAM = 'ReadableByteStreamController' in globalThis ? 'bytes' : undefined;

/** @implements {api.WebTransportSendGroup} */
class SendGroup {
  #stats = { bytesWritten: 0, bytesSent: 0, bytesAcknowledged: 0 }

  /** @type {(group: unknown, written: number, sent: number) => void} */
  static count(group, written, sent) {
    if (!(group instanceof SendGroup)) return
    group.#stats.bytesWritten += written;
    group.#stats.bytesAcknowledged = group.#stats.bytesSent += sent;
  }

  async getStats() {
    return { ...this.#stats }
  }
}

/** @type {(sink: UnderlyingSink, options: api.WebTransportSendOptions, size?: () => number) => api.WebTransportDatagramsWritable} */
function orderedWritable(sink, { sendGroup, sendOrder }, size) {
  const order = { sendGroup: sendGroup ?? null, sendOrder: Number(sendOrder ?? 0) };
  return Object.assign(new WritableStream(sink, { size }), order)
}

/** @param {ReadableByteStreamController} controller */
function closeReadable(controller) {
  try {
    controller.close();
    controller.byobRequest?.respond(0);
  } catch {
    // A BYOB read was left with part of an element, and has been given that error.
  }
}

// Tools for waiting on promises.

const ignore = () => {};

/**
 * A promise with its controls. Nobody has to handle its rejection.
 *
 * @template [T=void]
 */
class Deferred {
  /** @type {(value: T) => void} */
  resolve = ignore
  /** @type {(error: unknown) => void} */
  reject = ignore
  /** @type {Promise<T>} */
  promise = new Promise((resolve, reject) => Object.assign(this, { resolve, reject }))

  constructor() {
    this.promise.catch(ignore);
  }
}

/** Wakes whoever waits for something to change. */
class Condition {
  /** @type {Deferred | null} */
  #next = null

  /** @param {() => unknown} holds */
  async until(holds) {
    while (!holds()) await (this.#next ??= new Deferred()).promise;
  }

  notify() {
    this.#next?.resolve();
    this.#next = null;
  }
}

// Capsules (RFC 9297), numbered as in draft 14 of WebTransport over HTTP/2.


const SUBPROTOCOL = 'twisted-webtransport.1';
const DATAGRAM = 0x00;
const CLOSE_SESSION = 0x2843;
const DRAIN_SESSION = 0x78ae;
const RESET_STREAM = 0x190b4d39;
const STOP_SENDING = 0x190b4d3a;
const STREAM = 0x190b4d3b;
const STREAM_FIN = 0x190b4d3c;
const MAX_DATA = 0x190b4d3d;
const MAX_STREAM_DATA = 0x190b4d3e;
const MAX_STREAMS_BIDI = 0x190b4d3f;
const MAX_STREAMS_UNI = 0x190b4d40;
/** Our own: the first credit of every stream. */
const FIRST_STREAM_CREDIT = 0x2d7a2b63;
/** Our own: we ask how many of our bytes have arrived, and the server says. */
const RECEIPT_REQUEST = 0x2d7a2b64;
const RECEIPT = 0x2d7a2b65;

/** The capsules that are made of integers, and how many each has. */
const FIELD_COUNTS = new Map([
  [DRAIN_SESSION, 0],
  [RESET_STREAM, 3],
  [STOP_SENDING, 2],
  [MAX_DATA, 1],
  [MAX_STREAM_DATA, 2],
  [MAX_STREAMS_BIDI, 1],
  [MAX_STREAMS_UNI, 1],
  [FIRST_STREAM_CREDIT, 1],
  [RECEIPT, 2]
]);

const NO_BYTES = new Uint8Array(0);

/** @param {number} value */
function encodeVarint(value) {
  const prefix = [2 ** 6, 2 ** 14, 2 ** 30, Infinity].findIndex((limit) => value < limit);
  const bytes = Array(1 << prefix);
  for (let at = bytes.length - 1; at >= 0; at--, value = Math.floor(value / 256)) {
    bytes[at] = value % 256;
  }
  bytes[0] |= prefix << 6;
  return bytes
}

/**
 * The first `count` integers and where they end, or null if the bytes end first. Values over
 * 2 ** 53 are rounded, which no count of ours comes near.
 *
 * @type {(bytes: Bytes, count: number) => { values: number[], end: number } | null}
 */
function decodeVarints(bytes, count) {
  const values = [];
  let at = 0;
  while (values.length < count) {
    const end = at + (1 << (bytes[at] >> 6));
    if (end > bytes.length) return null
    let value = bytes[at++] & 0x3f;
    while (at < end) value = value * 256 + bytes[at++];
    values.push(value);
  }
  return { values, end: at }
}

// Outgoing datagrams.



/**
 * Writes wait while the queue is full, so a burst arrives whole and a loop is slowed down. Only a
 * page that ignores this, and goes on writing, loses its oldest datagrams. They would otherwise
 * pile up in the WritableStream without limit.
 *
 * @implements {Sender}
 */
class DatagramSender {
  /** Set by a carrier that has a queue of its own. A write then waits until it has been taken. */
  direct = false
  #policy
  #queue
  #changed = new Condition()
  /** @type {number[]} When the page made each write that the WritableStream still holds. */
  #backlog = []
  /** Whether the backlog is being pushed through the queue, which then drops its oldest. */
  #shedding = false
  /** @type {WritableStreamDefaultController | undefined} */
  #controller

  /**
   * @param {DatagramPolicy} policy
   * @param {api.WebTransportSendOptions} options
   * @param {(sender: DatagramSender) => void} wake
   */
  constructor(policy, options, wake) {
    this.#policy = policy;
    this.#queue = new DatagramQueue(policy);
    /** @type {UnderlyingSink} */
    const sink = {
      start: (controller) => void (this.#controller = controller),
      write: (chunk) => {
        const writtenAt = this.#backlog.shift();
        if (!this.#backlog.length) this.#shedding = false;
        const data = copyOf(chunk);
        if (data.length <= MAX_DATAGRAM_SIZE) this.#queue.push(data, writtenAt);
        wake(this);
        return this.#changed.until(() => this.#hasRoom || this.#shedding)
      },
      abort: () => this.#queue.clear()
    };
    // A chunk is measured as soon as the page writes it.
    this.writable = orderedWritable(sink, options, () => {
      this.#noteWrite();
      return 1
    });
  }

  get demand() {
    return this.#queue.length ? 'ready' : 'idle'
  }

  get #hasRoom() {
    return this.direct ? !this.#queue.length : !this.#queue.full
  }

  take() {
    this.#changed.notify();
    return this.#queue.take()
  }

  /** @type {Sender['produce']} */
  produce(output, most) {
    for (let size = 0, data; size < most && (data = this.take()); size += data.length) {
      output.capsule(DATAGRAM, [], data);
    }
  }

  /** @param {unknown} error */
  fail(error) {
    this.#controller?.error(error);
    this.#queue.clear();
    this.#changed.notify();
  }

  #noteWrite() {
    const now = performance.now();
    this.#backlog.push(now);
    if (this.#backlog.length <= this.#policy.maxCount) return
    if (this.#hasRoom || now - this.#backlog[0] < DATAGRAM_OVERRUN) return
    this.#shedding = true;
    this.#changed.notify();
  }
}

// The ReadableStreams in which a page gets the server's streams and datagrams.


/**
 * It takes nothing from the carrier until the page reads, so the carrier's limits hold.
 *
 * @param {() => Promise<any>} next Gives undefined after the last.
 * @param {Promise<unknown>} closed The session's.
 * @param {'bytes'} [type]
 * @returns {ReadableStream}
 */
function incomingReadable(next, closed, type) {
  let sessionClosed = false;
  /** @type {Promise<any> | undefined} */
  let upcoming;

  async function nextReadable() {
    let value;
    // A byte stream cannot hold an empty datagram.
    do value = await next();
    while (type && value?.length === 0)
    return value
  }

  const peek = () => (upcoming ??= nextReadable());

  /**
   * Looks ahead, because a reader's `closed` must resolve even if the page does not read again.
   *
   * @param {ReadableByteStreamController} controller
   */
  async function closeIfEmpty(controller) {
    if (!(await peek())) closeReadable(controller);
  }

  /** @type {UnderlyingByteSource} */
  const source = {
    type: /** @type {'bytes'} */ (type && BYTE_STREAM),
    start(controller) {
      closed
        .then(() => {
          sessionClosed = true;
          return closeIfEmpty(controller)
        })
        .catch((error) => controller.error(error));
    },
    async pull(controller) {
      const value = await peek();
      if (!value) return closed.then(() => closeReadable(controller))
      upcoming = undefined;
      if (value.length > (controller.byobRequest?.view?.byteLength ?? Infinity)) {
        throw new RangeError(`The buffer is too small for a datagram of ${value.length} bytes.`)
      }
      controller.enqueue(value);
      if (sessionClosed) await closeIfEmpty(controller);
    }
  };
  return new ReadableStream(source, { highWaterMark: 0 })
}

// Ending sessions when the user leaves the page, after the page's own `pagehide` listeners.


/**
 * Ends a session, and says whether it used a WebSocket.
 *
 * @typedef {() => boolean} Ending
 */

/** @type {Set<Ending>} */
const endings = new Set();
/** These events come just before `pagehide`, in time to get behind the page's listeners. */
const WARNINGS = ['beforeunload', 'pageswap', 'visibilitychange'];

function leave() {
  const usedWebSocket = [...endings].map((end) => end());
  endings.clear();
  stopListening();
  if (usedWebSocket.includes(true)) waitForSending();
}

/**
 * Chromium sends from another process, and drops what a WebSocket still holds when its page is
 * gone. Nothing asynchronous can keep the page, so this has to block.
 */
function waitForSending() {
  const deadline = performance.now() + LEAVING_DELAY;
  // The count ends the loop in a page whose tests have stopped the clock.
  for (let turns = 0; turns < 10_000_000; turns++) {
    if (performance.now() >= deadline) return
  }
}

/** Listeners run in the order in which they were added. */
function listenLast() {
  removeEventListener('pagehide', leave);
  addEventListener('pagehide', leave);
}

function stopListening() {
  removeEventListener('pagehide', leave);
  for (const type of WARNINGS) removeEventListener(type, listenLast, true);
}

/**
 * Returns a function that cancels the call. A worker has no page, so it is never called there.
 *
 * @type {(end: Ending) => () => void}
 */
function whenPageIsLeft(end) {
  if (!globalThis.document) return () => {}
  endings.add(end);
  listenLast();
  for (const type of WARNINGS) addEventListener(type, listenLast, true);
  return () => {
    // If the page's own listener has just closed the session, that close needs the wait too.
    if (globalThis.event?.type === 'pagehide') return
    endings.delete(end);
    if (!endings.size) stopListening();
  }
}

// Telling browser engines apart, for faults that no test of a feature can find.

const userAgent = () => globalThis.navigator?.userAgent ?? '';

/**
 * Safari, and every browser on iOS. Chromium's user agent also says AppleWebKit. Some iOS browsers
 * borrow that user agent for desktop sites, and then only `vendor` tells them apart.
 */
function isWebKit() {
  if (globalThis.navigator?.vendor?.startsWith('Apple')) return true
  if (/iPhone|iPad|iPod/.test(userAgent())) return true
  return /AppleWebKit\//.test(userAgent()) && !/Chrom(e|ium)\//.test(userAgent())
}

const isFirefox = () => /Firefox\//.test(userAgent());

// Incoming datagrams.



/** One carrier's datagrams, until the page reads them. */
class DatagramReceiver {
  #queue
  #changed = new Condition()
  #ended = false

  /** @param {DatagramPolicy} policy */
  constructor(policy) {
    this.#queue = new DatagramQueue(policy);
  }

  /** @param {Bytes} data */
  push(data) {
    this.#queue.push(data);
    this.#changed.notify();
  }

  end() {
    this.#ended = true;
    this.#changed.notify();
  }

  /** The next datagram, or undefined after the last. */
  async next() {
    for (;;) {
      await this.#changed.until(() => this.#queue.length || this.#ended);
      const data = this.#queue.take();
      if (data || this.#ended) return data
    }
  }
}

// The carrier that uses the browser's own WebTransport.



// Taken now, because a page may put our class in its place. Some browsers have none.
/** @type {any} */
const NativeTransport = globalThis.WebTransport;

/** @implements {Carrier} */
class NativeCarrier {
  /** @readonly */
  name = 'native'
  #transport
  /** @type {Partial<Record<Kind, ReadableStreamDefaultReader>>} */
  #incoming = {}
  /** @type {WeakMap<object, unknown>} Groups that were made before the carrier was chosen. */
  #groups = new WeakMap()
  /** @type {WeakMap<DatagramSender, { writable: any, writer: WritableStreamDefaultWriter }>} */
  #writables = new WeakMap()
  /** @type {Set<DatagramSender>} */
  #sending = new Set()
  /** @type {WritableStreamDefaultWriter | undefined} */
  #sharedWriter

  /**
   * @param {URL} url
   * @param {api.WebTransportOptions} options
   * @param {DatagramPolicy} incoming
   */
  constructor(url, options, incoming) {
    const transport = (this.#transport = new NativeTransport(url.href, options));
    this.ready = transport.ready;
    this.closed = transport.closed;
    this.draining = transport.draining ?? new Promise(ignore);
    for (const each of [this.closed, this.draining]) each.catch(ignore);
    this.datagrams = new DatagramReceiver(incoming);
    this.ready.then(() => this.#receiveDatagrams()).catch(ignore);
    // Firefox leaves its stream of datagrams open.
    this.closed.then(() => this.datagrams.end(), ignore);
  }

  get facts() {
    const { protocol, reliability, congestionControl, responseHeaders } = this.#transport;
    // A browser without `reliability` has HTTP/3 alone.
    const known = reliability === 'reliable-only' ? reliability : 'supports-unreliable';
    return { protocol, reliability: known, congestionControl, responseHeaders }
  }

  get maxDatagramSize() {
    return this.#transport.datagrams.maxDatagramSize
  }

  /** @type {Carrier['openStream']} */
  openStream(kind, options) {
    const given = { ...options, sendGroup: this.nativeGroup(options.sendGroup) };
    return kind === 'bidirectional'
      ? this.#transport.createBidirectionalStream(given)
      : this.#transport.createUnidirectionalStream(given)
  }

  /** @type {Carrier['acceptStream']} */
  async acceptStream(kind) {
    const { incomingBidirectionalStreams: both, incomingUnidirectionalStreams: one } =
      this.#transport;
    const reader = (this.#incoming[kind] ??= (kind === 'bidirectional' ? both : one).getReader());
    return (await reader.read()).value
  }

  /** @param {DatagramSender} sender */
  async sendDatagrams(sender) {
    sender.direct = true;
    if (this.#sending.has(sender)) return
    this.#sending.add(sender);
    try {
      for (let data; (data = sender.take());) {
        const writer = this.#writerFor(sender);
        writer.write(data).catch(ignore);
        await writer.ready;
      }
    } catch (error) {
      sender.fail(error);
    }
    this.#sending.delete(sender);
  }

  createSendGroup() {
    return this.#transport.createSendGroup?.() ?? new SendGroup()
  }

  async getStats() {
    try {
      return await this.#transport.getStats()
    } catch {
      // Some browsers lack the method, and others reject it as unfinished.
      return {}
    }
  }

  /** @type {Carrier['exportKeyingMaterial']} */
  async exportKeyingMaterial(...parts) {
    if (this.#transport.exportKeyingMaterial) return this.#transport.exportKeyingMaterial(...parts)
    throw new DOMException('This browser cannot export keys.', 'NotSupportedError')
  }

  /** @param {CloseInfo} info */
  close(info) {
    try {
      this.#transport.close(info);
    } catch {
      // Some browsers refuse to close a session that is still connecting.
      this.ready.then(() => this.#transport.close(info)).catch(ignore);
    }
  }

  /** @param {api.WebTransportSendGroup | null | undefined} group */
  nativeGroup(group) {
    if (!(group instanceof SendGroup)) return group
    if (!this.#groups.has(group)) this.#groups.set(group, this.#transport.createSendGroup?.());
    return this.#groups.get(group)
  }

  /** @param {DatagramSender} sender */
  #writerFor(sender) {
    const { datagrams } = this.#transport;
    if (!datagrams.createWritable) return (this.#sharedWriter ??= datagrams.writable.getWriter())
    let outlet = this.#writables.get(sender);
    if (!outlet) {
      const writable = datagrams.createWritable();
      this.#writables.set(sender, (outlet = { writable, writer: writable.getWriter() }));
    }
    outlet.writable.sendGroup = this.nativeGroup(sender.writable.sendGroup) ?? null;
    outlet.writable.sendOrder = sender.writable.sendOrder;
    return outlet.writer
  }

  async #receiveDatagrams() {
    const reader = this.#transport.datagrams.readable.getReader();
    try {
      // A copy, since each may be a small view of a large buffer.
      for (let next; !(next = await reader.read()).done;) this.datagrams.push(next.value.slice());
    } finally {
      this.datagrams.end();
    }
  }
}

// Flow control, in each direction.


/** How many bytes or streams the server lets us send. */
class SendCredit {
  used = 0
  limit = 0

  get left() {
    return this.limit - this.used
  }

  /** @param {number} limit */
  raise(limit) {
    this.limit = Math.max(this.limit, limit);
  }
}

/** How many bytes or streams we let the server send. */
class ReceiveWindow {
  received = 0
  consumed = 0
  #size
  #limit
  #grant

  /**
   * @param {number} size
   * @param {(limit: number) => void} grant
   */
  constructor(size, grant) {
    this.#size = this.#limit = size;
    this.#grant = grant;
  }

  /** @type {(amount: number, what: string) => void} */
  receive(amount, what) {
    this.received += amount;
    if (this.received > this.#limit) {
      throw new ProtocolViolation(`${what} went over the limit of ${this.#limit}`)
    }
    this.#update();
  }

  /** @param {number} amount */
  consume(amount) {
    this.consumed += amount;
    this.#update();
  }

  // Waiting for half the window would stall a session whose idle streams hold the other half.
  #update() {
    const gain = this.consumed + this.#size - this.#limit;
    if (gain > 0 && gain >= this.#limit - this.received) this.#grant((this.#limit += gain));
  }
}

// Telling a dead network from a quiet or a slow one.


/**
 * Any message shows that the server is there. A quiet server is asked to say something.
 *
 * Silence is counted in the timer's intervals, and not read from a clock. A tab that was frozen or
 * throttled has not been listening, so however late a timer is, it counts as one interval.
 */
class Liveness {
  #heard = true
  #silentIntervals = 0
  #timer = 0
  #probe
  #giveUp

  /**
   * @param {() => void} probe Sends something that the server must answer.
   * @param {() => void} giveUp
   */
  constructor(probe, giveUp) {
    this.#probe = probe;
    this.#giveUp = giveUp;
  }

  start() {
    this.#heard = false;
    this.#timer = setTimeout(() => this.#check(), LIVENESS_INTERVAL);
  }

  heard() {
    this.#heard = true;
  }

  stop() {
    clearTimeout(this.#timer);
  }

  #check() {
    this.#silentIntervals = this.#heard ? 0 : this.#silentIntervals + 1;
    if (this.#silentIntervals === MAX_SILENT_INTERVALS) return this.#giveUp()
    if (this.#silentIntervals === 1) this.#probe();
    this.start();
  }
}

// Opening the WebSocket.

/** Browsers do not tell a page why a WebSocket could not connect. */
const cannotConnect = (/** @type {URL} */ url) =>
  'The WebSocket could not connect. The server refused it or cannot be reached, ' +
  `or the page's Content-Security-Policy does not allow wss://${url.host}.`;

/** @type {(url: URL, offers: string[]) => WebSocket} */
function openSocket(url, offers) {
  try {
    return new WebSocket(url.href.replace('https', 'wss'), offers)
  } catch (error) {
    // Firefox throws this when a Content-Security-Policy forbids the socket.
    const blocked = Object(error).name === 'NS_ERROR_CONTENT_BLOCKED';
    throw blocked ? new Error(cannotConnect(url)) : error
  }
}

// How many bytes may be on their way to the server.
//
// Nothing overtakes what a WebSocket has been given. So we give it enough to keep the link busy,
// and hold the rest in the page, where `sendOrder` and `outgoingMaxAge` still apply.


/**
 * The journey of one request for a receipt. Times are in milliseconds.
 *
 * @typedef {object} Journey
 * @property {number} inFlight Bytes that were unconfirmed when it left.
 * @property {number} sentAt By our clock.
 * @property {number} arrivedAt By the server's clock.
 * @property {number} answeredAt By our clock.
 */

class SendWindow {
  size = FIRST_SEND_WINDOW
  /** Bytes a millisecond, as last measured. */
  #rate = 0
  #leastRoundTrip = Infinity
  /** The way to the server when nothing is queued, plus the difference between our clocks. */
  #leastOneWay = Infinity

  /** The most to send for one receipt. Several are then on their way, and the link never rests. */
  get step() {
    // A step that took long to send would look like a queue.
    const quarter = Math.min(this.size, this.#rate * QUEUE_DELAY) / 4;
    return clamp(Math.floor(quarter), MIN_SEND_WINDOW / 4, RECEIPT_SPACING)
  }

  /**
   * Resizes the window so that bytes queue for about `QUEUE_DELAY` on their way.
   *
   * @param {Journey} journey
   */
  adjust({ inFlight, sentAt, arrivedAt, answeredAt }) {
    // Some browsers count whole milliseconds, and a round trip can be shorter.
    const roundTrip = Math.max(1, answeredAt - sentAt);
    const queued = this.#timeQueued(arrivedAt - sentAt, roundTrip);
    this.#rate = inFlight / roundTrip;
    const enough = this.#rate * (roundTrip - queued + QUEUE_DELAY);
    // With no queue, try for more. One fast burst proves little, so growth is capped.
    const bolder = clamp(enough, 2 * inFlight, 8 * inFlight);
    let size;
    if (queued < QUEUE_DELAY / 2) size = Math.max(this.size, bolder);
    else if (queued < QUEUE_DELAY) size = Math.max(this.size, enough);
    else size = Math.max(this.size / 2, enough);
    this.size = clamp(size, MIN_SEND_WINDOW, MAX_SEND_WINDOW);
  }

  /**
   * It counts only the way to the server, so that a download does not shrink the window.
   *
   * @type {(oneWay: number, roundTrip: number) => number}
   */
  #timeQueued(oneWay, roundTrip) {
    this.#leastRoundTrip = Math.min(this.#leastRoundTrip, roundTrip);
    // One way cannot be delayed by more than both ways are. If it seems so, a clock has moved.
    const mostQueued = roundTrip - this.#leastRoundTrip;
    this.#leastOneWay = clamp(this.#leastOneWay, oneWay - mostQueued, oneWay);
    return oneWay - this.#leastOneWay
  }
}

// Asking the server how many of our bytes have arrived.
//
// A page cannot see a WebSocket's pings, and `bufferedAmount` leaves out what waits in the kernel
// or in a proxy. A receipt comes from the far end.



/**
 * @typedef {object} Request
 * @property {number} position Where it ends, in the bytes that we send.
 * @property {number} inFlight
 * @property {number} sentAt
 * @property {Deferred} arrived
 */

/** @implements {Gauge} */
class Receipts {
  /** Whether the server gives receipts. It is known by the time that the session is ready. */
  supported = false
  /** How many bytes of capsules the server is known to have. */
  confirmed = 0
  /** @type {Request[]} Unanswered requests, oldest first. */
  #requests = []
  #window = new SendWindow()
  #output

  /** @param {Output} output */
  constructor(output) {
    this.#output = output;
  }

  get room() {
    const inFlight = this.#output.position - this.confirmed;
    return inFlight < this.#window.size ? Math.min(this.#window.step, WRITE_BUFFER) : 0
  }

  /**
   * Asks for a receipt. The promise resolves once the server has every capsule made so far, and
   * rejects if the session ends first. It never settles if the server gives no receipts.
   */
  request() {
    const arrived = new Deferred();
    if (this.supported) {
      this.#output.capsule(RECEIPT_REQUEST, []);
      const { position } = this.#output;
      const inFlight = position - this.confirmed;
      this.#requests.push({ position, inFlight, sentAt: performance.now(), arrived });
    }
    return arrived.promise
  }

  /** Asks often enough that a receipt is always on its way when the window is full. */
  requestIfDue() {
    const covered = this.#requests.at(-1)?.position ?? this.confirmed;
    if (this.#output.position - covered >= this.#window.step) this.request();
  }

  /**
   * @param {number} count How many bytes the server has.
   * @param {number} arrivedAt When the latest request reached it, by its own clock.
   */
  received(count, arrivedAt) {
    if (count < this.confirmed || count > this.#output.bytesSent) {
      throw new ProtocolViolation(`a receipt for ${count} bytes cannot be right`)
    }
    this.confirmed = count;
    if (!this.supported) {
      this.supported = true;
      // Time the link while it is still idle.
      this.request();
    }
    let latest;
    while (this.#requests[0]?.position <= count) {
      latest = this.#requests.shift();
      latest?.arrived.resolve();
    }
    if (latest) this.#window.adjust({ ...latest, arrivedAt, answeredAt: performance.now() });
    this.#output.wake();
  }

  /** @param {Error} error */
  end(error) {
    for (const { arrived } of this.#requests.splice(0)) arrived.reject(error);
  }
}

// Judging progress by `bufferedAmount`, for an older server that gives no receipts.
//
// It shows only what has left the page. The kernel or a proxy may still hold that.



/** @implements {Gauge} */
class SocketBuffer {
  /** @type {{ position: number, since: number, left: Deferred }[]} Oldest first. */
  #waiters = []
  #poll = 0
  #largestMessage = 0
  #socket
  #output

  /**
   * @param {WebSocket} socket
   * @param {Output} output
   */
  constructor(socket, output) {
    this.#socket = socket;
    this.#output = output;
  }

  get room() {
    // A hidden page's timers fire once a second, so the socket needs enough to last that long.
    const limit = globalThis.document?.hidden ? MAX_SEND_WINDOW : SOCKET_BUFFER;
    return this.#socket.bufferedAmount < limit ? WRITE_BUFFER : 0
  }

  /** @param {number} size Of a message that the socket has been given. */
  sent(size) {
    this.#largestMessage = Math.max(this.#largestMessage, size);
  }

  request() {
    const left = new Deferred();
    this.#waiters.push({ position: this.#output.position, since: performance.now(), left });
    return left.promise
  }

  /**
   * Looks at the socket, and has the output woken for as long as anything waits for it.
   *
   * @param {boolean} heldBack Whether there is more to send.
   */
  watch(heldBack) {
    clearTimeout(this.#poll);
    this.#release();
    const newest = this.#waiters.at(-1);
    // A few bytes leave at once, so look again without a timer at first.
    if (newest && performance.now() - newest.since < POLL_INTERVAL) this.#output.wake();
    else if (newest || heldBack) this.#poll = setTimeout(() => this.#output.wake(), POLL_INTERVAL);
  }

  /** @param {Error} error */
  end(error) {
    clearTimeout(this.#poll);
    this.#release();
    for (const { left } of this.#waiters.splice(0)) left.reject(error);
  }

  #release() {
    // Firefox takes its pongs off `bufferedAmount` too. If less than a message is then left, it
    // never takes that message off.
    const doubtful = isFirefox() ? this.#largestMessage : 0;
    const gone = this.#output.bytesSent - this.#socket.bufferedAmount + doubtful;
    while (this.#waiters[0]?.position <= gone) this.#waiters.shift()?.left.resolve();
  }
}

// Deciding what goes into the WebSocket next.



/**
 * A stream, or a queue of datagrams, that wants its turn.
 *
 * @typedef {object} Sender
 * @property {api.WebTransportDatagramsWritable} writable It has the group and order.
 * @property {'blocked' | 'idle' | 'ready'} demand
 * @property {(output: Output, most: number) => void} produce It makes about `most` bytes of capsules.
 */

/**
 * What tells how far our bytes have got.
 *
 * @typedef {object} Gauge
 * @property {number} room How large a message the socket should be given now.
 * @property {() => Promise<void>} request Resolves when the capsules made so far have gone.
 */

/** Gathers capsules into messages, as `sendOrder`, credit and the link allow. */
class Output {
  credit = new SendCredit()
  receipts = new Receipts(this)
  bytesSent = 0
  #socket
  #message = new ByteQueue()
  /** @type {Set<Sender>} The one that has waited longest is first. */
  #senders = new Set()
  /** @type {WeakMap<object, number>} */
  #lastTurnOfGroup = new WeakMap()
  #turn = 0
  /** @type {'due' | 'ended' | 'idle'} */
  #state = 'idle'
  // A task, so that writers refill between messages; not a timer, which hidden pages slow down.
  #tasks = new MessageChannel()
  #socketBuffer

  /** @param {WebSocket} socket */
  constructor(socket) {
    this.#socket = socket;
    this.#socketBuffer = new SocketBuffer(socket, this);
    this.#tasks.port1.onmessage = () => this.#flush();
  }

  /** How many bytes of capsules have been made, whether or not they have been sent. */
  get position() {
    return this.bytesSent + this.#message.size
  }

  /** @returns {Gauge} */
  get #gauge() {
    return this.receipts.supported ? this.receipts : this.#socketBuffer
  }

  /** Resolves when the capsules made so far have gone, and rejects if the session ends first. */
  delivered() {
    return this.#gauge.request()
  }

  /** @type {(type: number, values: number[], data?: Bytes) => void} */
  capsule(type, values, data = NO_BYTES) {
    if (this.#state === 'ended') return
    const fields = values.flatMap(encodeVarint);
    const header = [type, fields.length + data.length].flatMap(encodeVarint);
    this.#message.push(Uint8Array.of(...header, ...fields));
    this.#message.push(data);
    this.wake();
  }

  /** @param {Sender} sender */
  schedule(sender) {
    this.#senders.add(sender);
    this.wake();
  }

  /**
   * A sender that was idle goes ahead of its equals, since datagrams spoil as they wait.
   *
   * @param {Sender} sender
   */
  scheduleFirst(sender) {
    if (!this.#senders.has(sender)) this.#senders = new Set([sender, ...this.#senders]);
    this.wake();
  }

  wake() {
    if (this.#state !== 'idle') return
    this.#state = 'due';
    this.#tasks.port2.postMessage(null);
  }

  /**
   * Sends what credit allows and then the close, at once: the page may be going away.
   *
   * @param {CloseInfo} info
   */
  sendClose({ closeCode, reason }) {
    this.#fill(Infinity);
    const body = Uint8Array.of(0, 0, 0, 0, ...encodeText(reason, MAX_REASON));
    new DataView(body.buffer).setUint32(0, closeCode);
    this.capsule(CLOSE_SESSION, [], body);
    this.#send();
  }

  /** @param {Error} error */
  end(error) {
    this.#state = 'ended';
    this.#senders.clear();
    this.#tasks.port1.close();
    this.receipts.end(error);
    this.#socketBuffer.end(error);
  }

  #flush() {
    if (this.#state === 'ended') return
    this.#fill(this.#gauge.room);
    this.receipts.requestIfDue();
    this.#send();
    this.#state = 'idle';
    const more = Boolean(this.#next());
    if (more && this.#gauge.room > 0) this.wake();
    // A receipt wakes us when it makes room. Without receipts, we have to keep looking.
    if (!this.receipts.supported) this.#socketBuffer.watch(more);
  }

  /** @param {number} size */
  #fill(size) {
    for (let sender; this.#message.size < size && (sender = this.#next());) {
      this.#senders.delete(sender);
      this.#senders.add(sender);
      this.#lastTurnOfGroup.set(sender.writable.sendGroup ?? this, ++this.#turn);
      // A sender that is alone need not take turns, and fewer capsules cost the server less.
      const most = this.#senders.size > 1 ? TURN_SIZE : WRITE_BUFFER;
      sender.produce(this, Math.min(clamp(size - this.#message.size, TURN_SIZE, most), size));
    }
  }

  /** Groups take turns. Within one, the highest `sendOrder` goes first, and equals take turns. */
  #next() {
    let best = null;
    for (const sender of this.#senders) {
      if (sender.demand === 'idle') this.#senders.delete(sender);
      if (sender.demand !== 'ready') continue
      const { sendGroup, sendOrder } = sender.writable;
      const turn = this.#lastTurnOfGroup.get(sendGroup ?? this) ?? 0;
      if (!best || turn < best.turn || (turn === best.turn && sendOrder > best.sendOrder)) {
        best = { sender, turn, sendOrder };
      }
    }
    return best?.sender
  }

  #send() {
    if (!this.#message.size || this.#socket.readyState !== WebSocket.OPEN) return
    this.bytesSent += this.#message.size;
    this.#socketBuffer.sent(this.#message.size);
    this.#socket.send(this.#message.take());
  }
}

// Finding capsules in the server's bytes.



/**
 * @typedef {object} CapsuleHandler
 * @property {(id: number, data: Bytes, fin: boolean) => void} streamData
 * @property {(type: number, values: number[]) => void} control
 * @property {(data: Bytes) => void} datagram
 * @property {(info: CloseInfo) => void} close Nothing after it is read.
 */

/** Only datagrams and small capsules are held; the rest pass through. */
class CapsuleParser {
  #handler
  #partial = NO_BYTES
  /** Bytes to come of a capsule that is passing through, and who gets them. */
  #remaining = 0
  /** @type {(data: Bytes) => void} */
  #deliver = ignore

  /** @param {CapsuleHandler} handler */
  constructor(handler) {
    this.#handler = handler;
  }

  /** @param {Bytes} bytes */
  feed(bytes) {
    if (this.#partial.length) {
      const joined = new Uint8Array(this.#partial.length + bytes.length);
      joined.set(this.#partial);
      joined.set(bytes, this.#partial.length);
      bytes = joined;
    }
    while (bytes.length) {
      const used = this.#remaining ? this.#pass(bytes) : this.#begin(bytes);
      if (!used) break
      bytes = bytes.subarray(used);
    }
    this.#partial = bytes.slice();
  }

  /** @param {Bytes} bytes */
  #pass(bytes) {
    const data = bytes.subarray(0, this.#remaining);
    this.#remaining -= data.length;
    this.#deliver(data);
    return data.length
  }

  /** @type {(bytes: Bytes) => number} How many bytes it used: 0 if it needs more. */
  #begin(bytes) {
    const header = decodeVarints(bytes, 2);
    if (!header) return 0
    const [type, size] = header.values;
    const body = bytes.subarray(header.end, header.end + size);
    if (type === STREAM || type === STREAM_FIN) {
      const used = this.#beginStream(type, size, body);
      return used && header.end + used
    }
    const fields = FIELD_COUNTS.get(type);
    const isDatagram = type === DATAGRAM && size <= MAX_DATAGRAM_SIZE;
    if (fields === undefined && type !== CLOSE_SESSION && !isDatagram) {
      this.#remaining = size;
      this.#deliver = ignore;
      return header.end
    }
    if (!isDatagram && size > 4 + MAX_REASON) throw malformed(type)
    if (body.length < size) return 0
    if (isDatagram) this.#handler.datagram(body.slice());
    else if (fields === undefined) this.#close(body);
    else {
      const found = decodeVarints(body, fields);
      if (found?.end !== size) throw malformed(type)
      this.#handler.control(type, found.values);
    }
    return header.end + size
  }

  /** @type {(type: number, size: number, body: Bytes) => number} */
  #beginStream(type, size, body) {
    const id = decodeVarints(body, 1);
    if (!id && body.length === size) throw malformed(type)
    if (!id) return 0
    this.#remaining = size - id.end;
    this.#deliver = (data) => {
      this.#handler.streamData(id.values[0], data, type === STREAM_FIN && !this.#remaining);
    };
    if (!this.#remaining) this.#deliver(NO_BYTES);
    return id.end
  }

  /** @param {Bytes} body */
  #close(body) {
    if (body.length < 4) throw malformed(CLOSE_SESSION)
    this.#remaining = Infinity;
    this.#deliver = ignore;
    this.#handler.close({
      closeCode: new DataView(body.buffer, body.byteOffset).getUint32(0),
      reason: new TextDecoder('utf-8', { ignoreBOM: true }).decode(body.subarray(4))
    });
  }
}

/** @param {number} type */
const malformed = (type) =>
  new ProtocolViolation(`capsule 0x${type.toString(16)} is malformed`);

// The half of a stream that the page reads.



class ReceiveHalf {
  /**
   * `whole`: the FIN has come, but the page has more to read. `stopped`: the page wants no more,
   * but the server has yet to end the stream.
   *
   * @type {'done' | 'open' | 'stopped' | 'whole'}
   */
  #state = 'open'
  #queue = new ByteQueue()
  #changed = new Condition()
  /** @type {ReadableByteStreamController | undefined} */
  #controller
  #id
  #output
  #window
  #sessionWindow
  #onDone

  /**
   * @param {number} id
   * @param {Output} output
   * @param {ReceiveWindow} sessionWindow
   * @param {() => void} onDone
   */
  constructor(id, output, sessionWindow, onDone) {
    this.#id = id;
    this.#output = output;
    this.#sessionWindow = sessionWindow;
    this.#onDone = onDone;
    this.#window = new ReceiveWindow(STREAM_WINDOW, (limit) => {
      if (this.#state === 'open') output.capsule(MAX_STREAM_DATA, [id, limit]);
    });
    /** @type {UnderlyingByteSource} */
    const source = {
      type: /** @type {'bytes'} */ (BYTE_STREAM),
      start: (controller) => void (this.#controller = controller),
      pull: (controller) => this.#pull(controller),
      cancel: (reason) => this.#cancel(reason)
    };
    /** @type {api.WebTransportReceiveStream} */
    this.readable = Object.assign(new ReadableStream(source, { highWaterMark: 0 }), {
      getStats: async () => {
        return { bytesReceived: this.#window.received, bytesRead: this.#window.consumed }
      }
    });
  }

  get done() {
    return this.#state === 'done'
  }

  get whole() {
    return this.#state === 'whole'
  }

  /** @type {(data: Bytes, fin: boolean) => void} */
  dataReceived(data, fin) {
    if (this.done || this.whole) throw afterEnd(this.#id)
    this.#window.receive(data.length, `stream ${this.#id}`);
    this.#sessionWindow.receive(data.length, "the session's data");
    if (this.#state === 'stopped') {
      this.#sessionWindow.consume(data.length);
      if (fin) this.#end();
      return
    }
    // A copy, so that a few unread bytes do not keep a whole message alive.
    this.#queue.push(data.slice());
    if (fin) this.#state = 'whole';
    this.#closeIfRead();
    this.#changed.notify();
  }

  /** @param {number} code */
  resetReceived(code) {
    if (this.whole) return
    this.fail(new WebTransportError('The server reset the stream.', { streamErrorCode: code }));
  }

  /** @param {unknown} error */
  fail(error) {
    if (this.done) return
    this.#controller?.error(error);
    this.#end();
  }

  /** @param {ReadableByteStreamController} controller */
  async #pull(controller) {
    await this.#changed.until(() => this.#queue.size || this.#state !== 'open');
    if (!this.#queue.size) return
    const data = this.#queue.take(controller.byobRequest?.view?.byteLength ?? WRITE_BUFFER);
    this.#window.consume(data.length);
    this.#sessionWindow.consume(data.length);
    controller.enqueue(data);
    this.#closeIfRead();
  }

  #closeIfRead() {
    if (!this.whole || this.#queue.size) return
    this.#end();
    if (this.#controller) closeReadable(this.#controller);
  }

  /** @param {unknown} reason */
  #cancel(reason) {
    if (this.whole) this.#end();
    if (this.done) return
    this.#state = 'stopped';
    this.#output.capsule(STOP_SENDING, [this.#id, codeOf(reason)]);
    this.#discard();
  }

  #end() {
    this.#state = 'done';
    this.#discard();
    this.#onDone();
  }

  #discard() {
    this.#sessionWindow.consume(this.#queue.size);
    this.#queue.clear();
    this.#changed.notify();
  }
}

/** @param {number} id */
const afterEnd = (id) => new ProtocolViolation(`data came after the end of stream ${id}`);

// The half of a stream that the page writes.



/** @implements {Sender} */
class SendHalf {
  credit = new SendCredit()
  /** @type {'finished' | 'finishing' | 'open' | 'reset'} */
  #state = 'open'
  #queue = new ByteQueue()
  #written = 0
  #changed = new Condition()
  /** @type {unknown} */
  #error
  /** @type {WritableStreamDefaultController | undefined} */
  #controller
  /** @type {Promise<void> | undefined} Set when the stream's end has been sent. */
  #delivered
  #id
  #output
  #onDone

  /**
   * @param {number} id
   * @param {Output} output
   * @param {api.WebTransportSendOptions} options
   * @param {() => void} onDone
   */
  constructor(id, output, options, onDone) {
    this.#id = id;
    this.#output = output;
    this.#onDone = onDone;
    /** @type {UnderlyingSink} */
    const sink = {
      start: (controller) => {
        this.#controller = controller;
        // `abort` is not called until a waiting write has ended, which may be never.
        controller.signal?.addEventListener('abort', () => this.#abort(controller.signal.reason));
      },
      write: (chunk) => this.#write(chunk),
      close: () => this.#finish(),
      abort: (reason) => this.#abort(reason)
    };
    /** @type {api.WebTransportSendStream} */
    this.writable = Object.assign(orderedWritable(sink, options), {
      getStats: async () => {
        const sent = this.credit.used;
        return { bytesWritten: this.#written, bytesSent: sent, bytesAcknowledged: sent }
      }
    });
  }

  get done() {
    return this.#state === 'finished' || this.#state === 'reset'
  }

  get demand() {
    if (this.#queue.size) return this.#room ? 'ready' : 'blocked'
    return this.#state === 'finishing' ? 'ready' : 'idle'
  }

  get #room() {
    return Math.min(this.credit.left, this.#output.credit.left)
  }

  /** @type {Sender['produce']} */
  produce(_output, most) {
    const data = this.#queue.take(Math.min(most, this.#room));
    this.credit.used += data.length;
    this.#output.credit.used += data.length;
    SendGroup.count(this.writable.sendGroup, 0, data.length);
    const fin = this.#state === 'finishing' && !this.#queue.size;
    this.#output.capsule(fin ? STREAM_FIN : STREAM, [this.#id], data);
    this.#changed.notify();
    if (!fin) return
    this.#state = 'finished';
    this.#delivered = this.#output.delivered();
    this.#onDone();
  }

  /** @param {number} code */
  stopReceived(code) {
    this.fail(new WebTransportError('The server stopped the stream.', { streamErrorCode: code }));
  }

  /** @param {unknown} error */
  fail(error) {
    if (this.done) return
    this.#abort(error);
    this.#controller?.error(error);
  }

  /** @param {unknown} chunk */
  async #write(chunk) {
    try {
      const bytes = copyOf(chunk);
      if (!this.done) this.#queue.push(bytes);
      this.#written += bytes.length;
      SendGroup.count(this.writable.sendGroup, bytes.length, 0);
    } catch (error) {
      this.#abort(error);
    }
    await this.#sendUntil(() => this.#queue.size < WRITE_BUFFER);
  }

  async #finish() {
    if (!this.done) this.#state = 'finishing';
    await this.#sendUntil(() => this.done);
    await this.#delivered;
  }

  /** @param {() => boolean} enough */
  async #sendUntil(enough) {
    this.#output.schedule(this);
    await this.#changed.until(enough);
    if (this.#state === 'reset') throw this.#error
  }

  /** @param {unknown} reason */
  #abort(reason) {
    if (this.done) return
    this.#state = 'reset';
    this.#error = reason;
    this.#queue.clear();
    this.#output.capsule(RESET_STREAM, [this.#id, codeOf(reason), this.credit.used]);
    this.#changed.notify();
    this.#onDone();
  }
}

// Numbering and counting a session's streams.



/** @typedef {{ send?: SendHalf, receive?: ReceiveHalf, claimed: boolean }} Stream */

/** The streams of one kind: how many each end has opened, and those that the page has not taken. */
class StreamCounts {
  outgoing = new SendCredit()
  /** @type {{ id: number, stream: Stream }[]} */
  unclaimed = []

  /**
   * @param {Output} output
   * @param {number} grantType
   * @param {number | null | undefined} anticipated
   */
  constructor(output, grantType, anticipated) {
    const most = clamp(Math.floor(anticipated ?? 0) || 0, MAX_STREAMS, 65535);
    this.incoming = new ReceiveWindow(most, (limit) => output.capsule(grantType, [limit]));
    output.capsule(grantType, [most]);
  }
}

/** @type {(id: number) => Kind} */
const kindOf = (id) => (id % 4 < 2 ? 'bidirectional' : 'unidirectional');

/** @param {number} id */
const isOurs = (id) => id % 2 === 0;

// The carrier that uses a WebSocket.



/** @param {string} protocol */
function subprotocolFor(protocol) {
  const escape = (/** @type {string} */ c) => `%${c.charCodeAt(0).toString(16).toUpperCase()}`;
  return `${SUBPROTOCOL}.${protocol.replace(/[^\w.~-]/g, escape)}`
}

/** @implements {Carrier} */
class WebSocketCarrier {
  /** @readonly */
  name = 'websocket'
  maxDatagramSize = MAX_DATAGRAM_SIZE
  /** @type {Carrier['facts']} */
  facts = {}
  /** @type {'connecting' | 'ended' | 'open'} */
  #state = 'connecting'
  #ready = new Deferred()
  #draining = new Deferred()
  /** @type {Deferred<CloseInfo>} */
  #closed = new Deferred()
  ready = this.#ready.promise
  draining = this.#draining.promise
  closed = this.#closed.promise
  /** The grants that must come before the session is ready. */
  #awaited = new Set([FIRST_STREAM_CREDIT, MAX_DATA, MAX_STREAMS_BIDI, MAX_STREAMS_UNI])
  #firstStreamCredit = 0
  /** @type {Map<number, Stream>} */
  #streams = new Map()
  #streamsChanged = new Condition()
  #bytesReceived = 0
  #timer = 0
  #liveness = new Liveness(
    () => this.#output.receipts.request(),
    () => this.#abandon('went silent')
  )
  #parser = new CapsuleParser({
    streamData: (id, data, fin) => this.#streamData(id, data, fin),
    control: (type, values) => this.#control(type, values),
    datagram: (data) => this.datagrams.push(data),
    close: (info) => this.#closeReceived(info)
  })
  #socket
  #output
  #window
  #counts

  /**
   * @param {URL} url
   * @param {api.WebTransportOptions} options
   * @param {DatagramPolicy} incoming
   */
  constructor(url, options, incoming) {
    const protocols = options.protocols ?? [];
    const offers = [...protocols.map(subprotocolFor), SUBPROTOCOL];
    const socket = (this.#socket = openSocket(url, offers));
    socket.binaryType = 'arraybuffer';
    socket.onopen = () => this.#opened(protocols[offers.indexOf(socket.protocol)] ?? '');
    socket.onmessage = ({ data }) => this.#messageReceived(data);
    socket.onclose = (event) => this.#socketClosed(event);
    // When a Content-Security-Policy forbids the socket, Chromium fires this event and no other.
    socket.onerror = () => this.#socketFailed(url);
    this.#timer = setTimeout(
      () => this.#abandon('got no answer to its handshake'),
      HANDSHAKE_TIMEOUT
    );
    this.datagrams = new DatagramReceiver(incoming);

    const output = (this.#output = new Output(socket));
    this.#window = new ReceiveWindow(SESSION_WINDOW, (limit) => output.capsule(MAX_DATA, [limit]));
    output.capsule(FIRST_STREAM_CREDIT, [STREAM_WINDOW]);
    output.capsule(MAX_DATA, [SESSION_WINDOW]);
    const bidirectional = options.anticipatedConcurrentIncomingBidirectionalStreams;
    const unidirectional = options.anticipatedConcurrentIncomingUnidirectionalStreams;
    this.#counts = {
      bidirectional: new StreamCounts(output, MAX_STREAMS_BIDI, bidirectional),
      unidirectional: new StreamCounts(output, MAX_STREAMS_UNI, unidirectional)
    };
  }

  /** @type {Carrier['openStream']} */
  async openStream(kind, options) {
    const credit = this.#counts[kind].outgoing;
    while (this.#state === 'open' && !credit.left) {
      if (options.waitUntilAvailable === false) {
        throw new DOMException(`The server allows no more ${kind} streams.`, 'QuotaExceededError')
      }
      await this.#streamsChanged.until(() => credit.left || this.#state === 'ended');
    }
    if (this.#state === 'ended') throw endedError()
    const id = 4 * credit.used++ + (kind === 'bidirectional' ? 0 : 2);
    this.#output.capsule(STREAM, [id]);
    return this.#claim(id, this.#add(id, options))
  }

  /** @type {Carrier['acceptStream']} */
  async acceptStream(kind) {
    const { unclaimed } = this.#counts[kind];
    await this.#streamsChanged.until(() => unclaimed.length || this.#state === 'ended');
    const next = unclaimed.shift();
    return next && this.#claim(next.id, next.stream)
  }

  /** @param {DatagramSender} sender */
  sendDatagrams(sender) {
    this.#output.scheduleFirst(sender);
  }

  createSendGroup() {
    return new SendGroup()
  }

  async getStats() {
    return { bytesSent: this.#output.bytesSent, bytesReceived: this.#bytesReceived }
  }

  /** @returns {Promise<never>} */
  async exportKeyingMaterial() {
    throw new DOMException('A WebSocket cannot export keys.', 'NotSupportedError')
  }

  /** @param {CloseInfo} info */
  close(info) {
    if (this.#state === 'ended') return
    this.#output.sendClose(info);
    this.#closed.resolve(info);
    this.#end(new DOMException('The session was closed.', 'AbortError'));
    for (const { unclaimed } of Object.values(this.#counts)) unclaimed.length = 0;
    this.#closeSocketSoon();
  }

  // The socket's events.

  /** @param {string} protocol */
  #opened(protocol) {
    this.facts = { protocol, reliability: 'reliable-only' };
    this.#output.wake();
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.#reject('no credit came'), FIRST_CREDIT_TIMEOUT);
  }

  /** @param {ArrayBuffer | string} data */
  #messageReceived(data) {
    if (this.#state === 'ended') return
    if (typeof data === 'string') return this.#reject('a message was text')
    this.#liveness.heard();
    this.#bytesReceived += data.byteLength;
    try {
      this.#parser.feed(new Uint8Array(data));
    } catch (error) {
      this.#reject(messageOf(error));
      if (!(error instanceof ProtocolViolation)) throw error
    }
  }

  /** @param {URL} url */
  #socketFailed(url) {
    if (this.#state === 'connecting') this.#fail(cannotConnect(url));
  }

  /** @param {CloseEvent} event */
  #socketClosed({ code, reason }) {
    clearTimeout(this.#timer);
    const what = this.#state === 'connecting' ? 'could not connect' : 'was cut off';
    this.#fail(`The WebSocket ${what} (${reason ? `${code}: ${reason}` : code}).`);
  }

  // What the parser finds.

  /** @type {CapsuleHandler['streamData']} */
  #streamData(id, data, fin) {
    const half = this.#find(id, 'receive')?.receive;
    if (!half) throw afterEnd(id)
    half.dataReceived(data, fin);
  }

  /** @type {CapsuleHandler['control']} */
  #control(type, [first, second]) {
    if ((type === RESET_STREAM || type === STOP_SENDING) && second > MAX_CODE) throw malformed(type)
    switch (type) {
      case RESET_STREAM:
        return this.#find(first, 'receive')?.receive?.resetReceived(second)
      case STOP_SENDING:
        return this.#find(first, 'send')?.send?.stopReceived(second)
      case DRAIN_SESSION:
        return this.#draining.resolve()
      case RECEIPT:
        return this.#output.receipts.received(first, second)
      case MAX_STREAM_DATA:
        this.#find(first, 'send')?.send?.credit.raise(second);
        return this.#output.wake()
      case MAX_DATA:
        this.#output.credit.raise(first);
        this.#output.wake();
        break
      case MAX_STREAMS_BIDI:
      case MAX_STREAMS_UNI:
        this.#counts[type === MAX_STREAMS_BIDI ? 'bidirectional' : 'unidirectional'].outgoing.raise(
          first
        );
        this.#streamsChanged.notify();
        break
      case FIRST_STREAM_CREDIT:
        this.#firstStreamCredit = first;
    }
    if (this.#awaited.delete(type) && !this.#awaited.size) {
      clearTimeout(this.#timer);
      this.#state = 'open';
      // A server that gives no receipts cannot be made to speak, so its silence proves nothing.
      if (this.#output.receipts.supported) this.#liveness.start();
      this.#ready.resolve();
    }
  }

  /** @param {CloseInfo} info */
  #closeReceived(info) {
    this.#closed.resolve(info);
    // What arrived whole can still be read.
    this.#end(sessionError('The server closed the session.'), (half) => half.whole);
    this.#closeSocketSoon();
  }

  // The life of a stream.

  /**
   * The stream that a capsule names, opened if need be; undefined if it is over.
   *
   * @type {(id: number, half: 'receive' | 'send') => Stream | undefined}
   */
  #find(id, half) {
    const kind = kindOf(id);
    const { outgoing, incoming, unclaimed } = this.#counts[kind];
    const count = Math.floor(id / 4) + 1;
    if (kind === 'unidirectional' && isOurs(id) !== (half === 'send')) {
      throw new ProtocolViolation(`a capsule goes against unidirectional stream ${id}`)
    }
    if (isOurs(id) && count > outgoing.used) {
      throw new ProtocolViolation(`stream ${id} is the page's to open`)
    }
    if (!isOurs(id) && count > incoming.received) {
      const first = 4 * incoming.received + (id % 4);
      incoming.receive(count - incoming.received, `the count of ${kind} streams`);
      for (let each = first; each <= id; each += 4) {
        unclaimed.push({ id: each, stream: this.#add(each, {}) });
      }
      this.#streamsChanged.notify();
    }
    return this.#streams.get(id)
  }

  /** @type {(id: number, options: api.WebTransportSendOptions) => Stream} */
  #add(id, options) {
    const both = kindOf(id) === 'bidirectional';
    const retire = () => this.#retire(id);
    /** @type {Stream} */
    const stream = { claimed: false };
    if (both || isOurs(id)) stream.send = new SendHalf(id, this.#output, options, retire);
    if (both || !isOurs(id))
      stream.receive = new ReceiveHalf(id, this.#output, this.#window, retire);
    stream.send?.credit.raise(this.#firstStreamCredit);
    this.#streams.set(id, stream);
    return stream
  }

  /** @type {(id: number, stream: Stream) => unknown} What the page holds of a stream. */
  #claim(id, stream) {
    stream.claimed = true;
    this.#retire(id);
    const readable = stream.receive?.readable;
    const writable = stream.send?.writable;
    return readable && writable ? { readable, writable } : (readable ?? writable)
  }

  /** @param {number} id */
  #retire(id) {
    const stream = this.#streams.get(id);
    if (!stream?.claimed || stream.send?.done === false || stream.receive?.done === false) return
    this.#streams.delete(id);
    if (!isOurs(id)) this.#counts[kindOf(id)].incoming.consume(1);
  }

  // Endings.

  /** @param {string} fault */
  #reject(fault) {
    this.#fail(`The server broke the protocol: ${fault}.`);
    // A page may not send 1002, the code for a protocol error.
    this.#socket.close(4002, fault.slice(0, 100));
  }

  /** @param {string} what What happened to the WebSocket. */
  #abandon(what) {
    this.#fail(`The WebSocket ${what}.`);
    this.#socket.close();
  }

  /** @param {string} message */
  #fail(message) {
    if (this.#state === 'ended') return
    const error = sessionError(message);
    this.#closed.reject(error);
    this.#end(error);
  }

  /** @type {(error: Error, spared?: (half: ReceiveHalf) => boolean) => void} */
  #end(error, spared) {
    this.#state = 'ended';
    clearTimeout(this.#timer);
    this.#liveness.stop();
    this.#output.end(error);
    this.#ready.reject(error);
    for (const { send, receive } of this.#streams.values()) {
      send?.fail(error);
      if (receive && !spared?.(receive)) receive.fail(error);
    }
    this.#streams.clear();
    this.#streamsChanged.notify();
    this.datagrams.end();
  }

  /** The server closes it, once a ping has shown that everything arrived. */
  #closeSocketSoon() {
    if (this.#socket.readyState !== WebSocket.OPEN) this.#socket.close();
    else this.#timer = setTimeout(() => this.#socket.close(1000), CLOSE_TIMEOUT);
  }
}

// Choosing a carrier.



/** Starts the second carrier when the first fails or is slow, and keeps whichever is ready first. */
class Race {
  /** @type {Deferred<Carrier>} */
  #winner = new Deferred()
  winner = this.#winner.promise
  /** @type {Set<Carrier>} */
  #running = new Set()
  /** @type {string[]} */
  #failures = []
  #waiting
  #grace
  #timer = 0

  /**
   * @param {(() => Carrier)[]} starters Each throws if its carrier cannot be tried.
   * @param {number} delay Milliseconds for which the first tries alone.
   * @param {number} grace Milliseconds for which the first may go on after the second has failed.
   */
  constructor(starters, delay = Infinity, grace = Infinity) {
    this.#waiting = starters;
    this.#grace = grace;
    this.#setTimer(() => this.#startNext(), delay);
    this.#startNext();
  }

  /** @param {Error} error */
  cancel(error) {
    this.#winner.reject(error);
    this.#closeRunning();
  }

  /** @type {(action: () => void, delay: number) => void} */
  #setTimer(action, delay) {
    clearTimeout(this.#timer);
    // A longer delay would overflow, and the timer would fire at once.
    if (delay < 2 ** 31) this.#timer = setTimeout(action, delay);
  }

  #startNext() {
    const start = this.#waiting.shift();
    if (!start) return
    try {
      const carrier = start();
      this.#running.add(carrier);
      carrier.ready.then(
        () => this.#running.delete(carrier) && this.#won(carrier),
        (error) => this.#running.delete(carrier) && this.#lost(carrier, error)
      );
    } catch (error) {
      this.#failed(error);
    }
  }

  /** @param {Carrier} carrier */
  #won(carrier) {
    this.#winner.resolve(carrier);
    this.#closeRunning();
  }

  /** @type {(carrier: Carrier, error: unknown) => void} */
  #lost(carrier, error) {
    if (carrier.name === 'websocket') this.#setTimer(() => this.#giveUpOnNative(), this.#grace);
    this.#failed(error);
  }

  #giveUpOnNative() {
    this.#closeRunning();
    this.#failed("The browser's own WebTransport got no answer.");
  }

  /** @param {unknown} error */
  #failed(error) {
    this.#failures.push(messageOf(error).replace(/\.?$/, '.'));
    if (this.#waiting.length) this.#startNext();
    else if (!this.#running.size) this.cancel(sessionError(this.#failures.join(' ')));
  }

  #closeRunning() {
    clearTimeout(this.#timer);
    this.#waiting = [];
    for (const carrier of this.#running) carrier.close({ closeCode: 0, reason: '' });
    this.#running.clear();
  }
}

/** @type {(url: URL, options: api.WebTransportOptions, incoming: DatagramPolicy) => Race} */
function connect(url, options, incoming) {
  const native = () => {
    if (!NativeTransport) throw new Error('This browser has no WebTransport of its own.')
    return new NativeCarrier(url, options, incoming)
  };
  const webSocket = () => {
    if (options.requireUnreliable) throw new Error('requireUnreliable forbids a WebSocket.')
    if (options.serverCertificateHashes?.length && !options.allowUnpinnedFallback) {
      throw new Error(
        'A WebSocket cannot check serverCertificateHashes; see allowUnpinnedFallback.'
      )
    }
    return new WebSocketCarrier(url, options, incoming)
  };
  if (options.carrier === 'native') return new Race([native])
  if (options.carrier === 'websocket') return new Race([webSocket])
  // WebKit's own sessions are reported to stall for good after about 16 MiB or 7,600 streams
  // (WebKit bug 319818). So they are a last resort, and never win merely by being quicker.
  if (isWebKit()) return new Race([webSocket, native])
  // Where UDP gets no answer, Chromium gives up after 4 s. Firefox would hide a refusal for 30 s.
  const grace = isFirefox() ? NATIVE_GRACE : Infinity;
  return new Race([native, webSocket], options.fallbackDelay ?? FALLBACK_DELAY, grace)
}

// Checking the `sendGroup` and `sendOrder` that a page gives, as options or as attributes.



/** @type {WeakMap<object, SendOptions>} The session that made each group. */
const owners = new WeakMap();
const FOREIGN_GROUP = 'sendGroup belongs to another session.';

/** @type {(value: any) => api.WebTransportSendGroup | null} */
function toSendGroup(value) {
  if (value === undefined || value === null) return null
  if (owners.has(value)) return value
  throw new TypeError('sendGroup must come from createSendGroup().')
}

/** One session's checks. */
class SendOptions {
  #nativeGroup

  /**
   * @param {(group: api.WebTransportSendGroup | null) => unknown} nativeGroup
   *   Gives what the browser's own transport uses for a group.
   */
  constructor(nativeGroup) {
    this.#nativeGroup = nativeGroup;
  }

  /** @param {api.WebTransportSendGroup} group */
  addGroup(group) {
    owners.set(group, this);
    return group
  }

  /** @type {(options: unknown) => api.WebTransportSendStreamOptions} A checked copy. */
  read(options) {
    const { sendGroup, sendOrder, waitUntilAvailable } = toDictionary(options, 'options');
    const group = toSendGroup(sendGroup);
    if (this.#isForeign(group)) throw new TypeError(FOREIGN_GROUP)
    return {
      sendGroup: group,
      sendOrder: toLongLong(sendOrder),
      // Each carrier has its own default.
      waitUntilAvailable: waitUntilAvailable === undefined ? undefined : !!waitUntilAvailable
    }
  }

  /**
   * Gives a writable of either carrier the two attributes.
   *
   * @param {WritableStream} writable
   * @param {api.WebTransportSendOptions} options What `read` gave.
   */
  addAttributes(writable, { sendGroup = null, sendOrder = 0 } = {}) {
    const prototype = Object.getPrototypeOf(writable);
    /** @type {(name: string, value: unknown) => void} */
    const tellBrowser = (name, value) => {
      if (name in prototype) Reflect.set(prototype, name, value, writable);
    };
    Object.defineProperties(writable, {
      sendGroup: {
        configurable: true,
        get: () => sendGroup,
        set: (value) => {
          const group = toSendGroup(value);
          if (this.#isForeign(group)) throw new DOMException(FOREIGN_GROUP, 'InvalidStateError')
          tellBrowser('sendGroup', this.#nativeGroup(group));
          sendGroup = group;
        }
      },
      sendOrder: {
        configurable: true,
        get: () => sendOrder,
        set: (value) => {
          sendOrder = toLongLong(value);
          tellBrowser('sendOrder', sendOrder);
        }
      }
    });
  }

  /** @param {api.WebTransportSendGroup | null} group */
  #isForeign(group) {
    return group !== null && owners.get(group) !== this
  }
}

// The WebTransport class, which a page holds whichever carrier is chosen.



/** @implements {api.WebTransport} */
class WebTransport {
  static get supportsReliableOnly() {
    return true
  }

  /** @type {'connecting' | 'ended' | 'open'} */
  #state = 'connecting'
  /** @type {Carrier | undefined} */
  #carrier
  #ready = new Deferred()
  #draining = new Deferred()
  /** @type {Deferred<CloseInfo>} */
  #closed = new Deferred()
  #failed = false
  #closedByPage = false
  #incoming = new DatagramPolicy()
  #outgoing = new DatagramPolicy()
  /** @type {Set<DatagramSender>} */
  #datagramSenders = new Set()
  #sendOptions = new SendOptions((group) => this.#carrier?.nativeGroup?.(group) ?? null)
  #options
  #incomingBidirectional
  #incomingUnidirectional
  #datagrams
  #race
  #stopWatchingPage
  #pageWasLeft = false

  /**
   * @param {string | URL} url
   * @param {api.WebTransportOptions} [options]
   */
  constructor(url, options) {
    if (!arguments.length) throw new TypeError('WebTransport needs a URL.')
    const given = (this.#options = readOptions(options));
    const parsed = parseURL(`${url}`);
    checkOptions(given);
    this.#race = connect(parsed, given, this.#incoming);
    this.#stopWatchingPage = whenPageIsLeft(() => {
      this.#leave();
      return this.carrier === 'websocket'
    });
    this.#race.winner.then(
      (carrier) => this.#adopt(carrier),
      (error) => this.#fail(error)
    );
    this.#incomingBidirectional = incomingReadable(() => this.#accept('bidirectional'), this.closed);
    this.#incomingUnidirectional = incomingReadable(
      () => this.#accept('unidirectional'),
      this.closed
    );
    this.#datagrams = new Datagrams({
      incoming: this.#incoming,
      outgoing: this.#outgoing,
      readable: incomingReadable(
        () => this.#nextDatagram(),
        this.closed,
        given.datagramsReadableType
      ),
      // Until the carrier is known, a size that any path takes.
      maxSize: () => this.#carrier?.maxDatagramSize ?? 1024,
      createSender: (options) => this.#createDatagramSender(options)
    });
  }

  get [Symbol.toStringTag]() {
    return 'WebTransport'
  }

  get ready() {
    return /** @type {Promise<undefined>} */ (this.#ready.promise)
  }

  get draining() {
    return this.#draining.promise
  }

  get closed() {
    return this.#closed.promise
  }

  get datagrams() {
    return this.#datagrams
  }

  get incomingBidirectionalStreams() {
    return this.#incomingBidirectional
  }

  get incomingUnidirectionalStreams() {
    return this.#incomingUnidirectional
  }

  get anticipatedConcurrentIncomingBidirectionalStreams() {
    return this.#options.anticipatedConcurrentIncomingBidirectionalStreams ?? null
  }

  set anticipatedConcurrentIncomingBidirectionalStreams(count) {
    this.#options.anticipatedConcurrentIncomingBidirectionalStreams = toStreamCount(
      count,
      'A count'
    );
  }

  get anticipatedConcurrentIncomingUnidirectionalStreams() {
    return this.#options.anticipatedConcurrentIncomingUnidirectionalStreams ?? null
  }

  set anticipatedConcurrentIncomingUnidirectionalStreams(count) {
    this.#options.anticipatedConcurrentIncomingUnidirectionalStreams = toStreamCount(
      count,
      'A count'
    );
  }

  get carrier() {
    return this.#carrier?.name ?? 'pending'
  }

  get reliability() {
    return this.#carrier?.facts.reliability ?? 'pending'
  }

  get protocol() {
    return this.#carrier?.facts.protocol ?? ''
  }

  get congestionControl() {
    return this.#carrier?.facts.congestionControl ?? 'default'
  }

  get responseHeaders() {
    return this.#carrier?.facts.responseHeaders ?? null
  }

  /** @type {api.WebTransport['createBidirectionalStream']} */
  async createBidirectionalStream(options) {
    return this.#open('bidirectional', options)
  }

  /** @type {api.WebTransport['createUnidirectionalStream']} */
  async createUnidirectionalStream(options) {
    return this.#open('unidirectional', options)
  }

  createSendGroup() {
    if (this.#state === 'ended') throw endedError()
    return this.#sendOptions.addGroup(this.#carrier?.createSendGroup() ?? new SendGroup())
  }

  async getStats() {
    if (this.#failed) throw endedError()
    const carrier = this.#carrier ?? (await this.#connected());
    const stats = await carrier.getStats();
    const { droppedIncoming = 0, expiredOutgoing = 0, lostOutgoing = 0 } = stats.datagrams ?? {};
    const datagrams = {
      droppedIncoming: droppedIncoming + this.#incoming.dropped,
      expiredIncoming: this.#incoming.expired,
      expiredOutgoing: expiredOutgoing + this.#outgoing.expired,
      lostOutgoing: lostOutgoing + this.#outgoing.dropped
    };
    return { atSendCapacity: false, estimatedSendRate: null, ...stats, datagrams }
  }

  /** @type {api.WebTransport['exportKeyingMaterial']} */
  async exportKeyingMaterial(label, context, outputLength) {
    return (await this.#connected()).exportKeyingMaterial(label, context, outputLength)
  }

  /** @param {api.WebTransportCloseInfo} [closeInfo] */
  close(closeInfo) {
    const info = readCloseInfo(closeInfo);
    if (this.#state === 'ended') return
    this.#state = 'ended';
    this.#closedByPage = true;
    if (this.#carrier) return this.#carrier.close(info)
    const error = sessionError('The session was closed before it was ready.');
    this.#race.cancel(error);
    this.#fail(error);
  }

  /**
   * Browsers may keep a page's sessions open after it has been left, so this closes the session.
   * To a page that returns from the back/forward cache, that is a failure: it did not ask for it.
   */
  #leave() {
    if (this.#state === 'ended') return
    this.#pageWasLeft = true;
    this.close();
    // In a later task, so that a page that is going away does not try to reconnect.
    setTimeout(() => this.#fail(sessionError('The session ended when the user left the page.')));
  }

  /** @param {Carrier} carrier */
  #adopt(carrier) {
    if (this.#state === 'ended') return carrier.close({ closeCode: 0, reason: '' })
    this.#state = 'open';
    this.#carrier = carrier;
    for (const sender of this.#datagramSenders) carrier.sendDatagrams(sender);
    this.#ready.resolve();
    carrier.draining.then(this.#draining.resolve, ignore);
    carrier.closed.then(
      (info) => {
        if (this.#pageWasLeft) return
        this.#closed.resolve(info);
        this.#end(endedError());
      },
      (error) => this.#fail(error)
    );
  }

  /** @param {unknown} error */
  #fail(error) {
    this.#failed = true;
    this.#ready.reject(error);
    this.#closed.reject(error);
    this.#end(error);
  }

  /** @param {unknown} error */
  #end(error) {
    this.#state = 'ended';
    this.#stopWatchingPage();
    for (const sender of this.#datagramSenders) sender.fail(error);
    this.#datagramSenders.clear();
  }

  async #connected() {
    await this.ready.catch(ignore);
    if (this.#state === 'ended' || !this.#carrier) throw endedError()
    return this.#carrier
  }

  /** @param {api.WebTransportSendOptions} given */
  #createDatagramSender(given) {
    const options = this.#sendOptions.read(given);
    if (this.#state === 'ended') throw endedError()
    const sender = new DatagramSender(this.#outgoing, options, () => {
      this.#carrier?.sendDatagrams(sender);
    });
    this.#sendOptions.addAttributes(sender.writable, options);
    this.#datagramSenders.add(sender);
    return sender
  }

  /** @type {(kind: Kind, given: unknown) => Promise<any>} */
  async #open(kind, given) {
    const options = this.#sendOptions.read(given);
    const stream = await (await this.#connected()).openStream(kind, options);
    this.#sendOptions.addAttributes(kind === 'bidirectional' ? stream.writable : stream, options);
    return stream
  }

  /** @param {Kind} kind */
  async #accept(kind) {
    await this.ready;
    const stream = await this.#carrier?.acceptStream(kind);
    if (stream && kind === 'bidirectional') this.#sendOptions.addAttributes(stream.writable);
    return stream
  }

  async #nextDatagram() {
    await this.ready;
    // What came before the server's close can still be read, but the page's own close drops it.
    return this.#closedByPage ? undefined : this.#carrier?.datagrams.next()
  }
}

// ReconnectingSession, which opens a new session whenever the last one ends or drains.



// These are in milliseconds.
const FIRST_RETRY_DELAY = 1000;
const MAX_RETRY_DELAY = 30_000;
const ATTEMPT_TIMEOUT = 30_000;
/** Only a session that lasts this long resets the back-off, as a server may accept and then fail. */
const STABLE_SESSION_AGE = 10_000;
/** `setTimeout` takes a longer delay as no delay. */
const MAX_TIMER_DELAY = 2 ** 31 - 1;

/**
 * A random wait under a limit that doubles, so that a server's pages do not all return at once.
 *
 * @param {number} retry
 */
function backOff(retry) {
  return Math.random() * Math.min(FIRST_RETRY_DELAY * 2 ** (retry - 1), MAX_RETRY_DELAY)
}

/** @param {unknown} error */
const warn = (error) => console.warn('No WebTransport session:', error);

/**
 * Until it is closed, it is doing one of three things: making an attempt, waiting to make one, or
 * holding a session that needs no replacement. A draining session is held during the first two.
 *
 * @implements {api.ReconnectingSession}
 */
class ReconnectingSession {
  #url
  #transportOptions
  #hooks
  /** @type {WebTransport | null} */
  #session = null
  #openedAt = 0
  /** @type {Set<WebTransport>} Replaced sessions that the page is still finishing with. */
  #replaced = new Set()
  /** @type {AbortController | undefined} The attempt under way. */
  #attempt
  /** @type {ReturnType<typeof setTimeout> | undefined} The wait for the next attempt. */
  #retryTimer
  #retries = 0
  #lifetime = new AbortController()

  /**
   * @param {ConstructorParameters<typeof api.ReconnectingSession>[0]} url
   * @param {api.ReconnectingSessionOptions} [options]
   */
  constructor(url, options) {
    const {
      onOpen = ignore,
      onDisconnect = warn,
      onReplaced = ignore,
      retryDelay = backOff,
      ...transportOptions
    } = options ?? {};
    this.#hooks = { onOpen, onDisconnect, onReplaced, retryDelay };
    // Check the arguments now, so that a mistake is thrown here and not retried for ever.
    for (const [name, hook] of Object.entries(this.#hooks)) {
      if (typeof hook !== 'function') throw new TypeError(`${name} must be a function.`)
    }
    this.#transportOptions = readOptions(transportOptions);
    checkOptions(this.#transportOptions);
    this.#url = typeof url === 'function' ? url : parseURL(`${url}`);
    this.#watchPage();
    // After a timer, so that the page's functions can refer to this object.
    this.#retryTimer = setTimeout(() => this.#connect());
  }

  get session() {
    return this.#session
  }

  /** @param {api.WebTransportCloseInfo} [closeInfo] */
  close(closeInfo) {
    const info = readCloseInfo(closeInfo);
    this.#lifetime.abort();
    this.#stopTrying();
    for (const session of [this.#session, ...this.#replaced]) session?.close(info);
    this.#session = null;
    this.#replaced.clear();
  }

  /** Cuts the wait short when the network or the page comes back. */
  #watchPage() {
    const { signal } = this.#lifetime;
    // An attempt that began without a network may hang, so it is begun again too.
    const online = () => {
      if (this.#attempt || this.#retryTimer) this.#connect();
    };
    const shown = () => {
      if (!document.hidden && this.#retryTimer) this.#connect();
    };
    // No session survives the back/forward cache, though `closed` may not have said so yet.
    const restored = (/** @type {PageTransitionEvent} */ event) => {
      if (!event.persisted) return
      if (this.#session) this.#lost(this.#session, sessionError('The page was left.'));
      if (!signal.aborted) this.#connect();
    };
    globalThis.addEventListener?.('online', online, { signal });
    globalThis.addEventListener?.('pageshow', restored, { signal });
    globalThis.document?.addEventListener('visibilitychange', shown, { signal });
  }

  /** Makes an attempt now, in place of any other. */
  async #connect() {
    this.#stopTrying();
    const attempt = (this.#attempt = new AbortController());
    const deadline = setTimeout(() => {
      this.#failed(sessionError(`No session opened within ${ATTEMPT_TIMEOUT / 1000} s.`));
    }, ATTEMPT_TIMEOUT);
    attempt.signal.addEventListener('abort', () => clearTimeout(deadline));
    let session;
    try {
      session = await this.#open(attempt.signal);
    } catch (error) {
      if (!attempt.signal.aborted) this.#failed(error);
      return
    }
    if (attempt.signal.aborted) return
    clearTimeout(deadline);
    this.#attempt = undefined;
    this.#adopt(session);
  }

  /** @param {AbortSignal} signal */
  async #open(signal) {
    const target = typeof this.#url === 'function' ? await this.#url({ signal }) : this.#url;
    signal.throwIfAborted();
    const { url, ...options } =
      typeof target === 'string' || target instanceof URL ? { url: target } : { ...target };
    if (!url) throw new TypeError('The function must return a URL, or an object with a url.')
    const session = new WebTransport(url, { ...this.#transportOptions, ...options });
    signal.addEventListener('abort', () => session.close());
    await session.ready;
    return session
  }

  /** @param {WebTransport} session */
  async #adopt(session) {
    if (this.#session) this.#retire(this.#session);
    this.#resetRetriesIfStable();
    this.#session = session;
    this.#openedAt = performance.now();
    session.draining.then(() => this.#draining(session), ignore);
    session.closed.then(
      ({ closeCode, reason }) => {
        const detail = reason ? `: ${reason}` : '.';
        this.#lost(session, sessionError(`The session was closed with code ${closeCode}${detail}`));
      },
      (error) => this.#lost(session, error)
    );
    try {
      await this.#hooks.onOpen(session);
    } catch (error) {
      this.#lost(session, error);
    }
  }

  /**
   * Closes a replaced session once the page has finished with it.
   *
   * @param {WebTransport} session
   */
  async #retire(session) {
    this.#replaced.add(session);
    try {
      // Let `onOpen` run first, so that the page has moved to the new session.
      await undefined;
      if (this.#replaced.has(session)) await this.#hooks.onReplaced(session);
    } finally {
      this.#replaced.delete(session);
      session.close();
    }
  }

  /** @param {WebTransport} session */
  #draining(session) {
    if (session !== this.#session) return
    this.#resetRetriesIfStable();
    this.#retryLater();
  }

  /** @param {unknown} error */
  #failed(error) {
    this.#retryLater();
    if (!this.#session) this.#disconnected(error);
  }

  /**
   * @param {WebTransport} session
   * @param {unknown} error
   */
  #lost(session, error) {
    if (session !== this.#session) return
    this.#resetRetriesIfStable();
    this.#session = null;
    session.close();
    // After a drain, an attempt may be under way already.
    if (!this.#attempt) this.#retryLater();
    this.#disconnected(error);
  }

  /**
   * Tells the page. It is async so that an exception in the hook is reported, and stops nothing.
   *
   * @param {unknown} error
   */
  async #disconnected(error) {
    if (this.#lifetime.signal.aborted) return
    this.#hooks.onDisconnect(error instanceof Error ? error : new Error(String(error)));
  }

  #resetRetriesIfStable() {
    if (this.#session && performance.now() - this.#openedAt >= STABLE_SESSION_AGE) this.#retries = 0;
  }

  #retryLater() {
    this.#stopTrying();
    const delay = Math.min(this.#delayBefore(++this.#retries), MAX_TIMER_DELAY);
    // The page's `retryDelay` may have called `close`.
    if (!this.#lifetime.signal.aborted) this.#retryTimer = setTimeout(() => this.#connect(), delay);
  }

  /** @param {number} retry */
  #delayBefore(retry) {
    try {
      const delay = this.#hooks.retryDelay(retry);
      if (typeof delay === 'number' && delay >= 0) return delay
      throw new RangeError(`retryDelay must return milliseconds, not ${delay}.`)
    } catch (error) {
      // A faulty hook must neither end the retries nor remove the wait between them.
      console.error(error);
      return backOff(retry)
    }
  }

  #stopTrying() {
    clearTimeout(this.#retryTimer);
    this.#retryTimer = undefined;
    this.#attempt?.abort();
    this.#attempt = undefined;
  }
}

export { ReconnectingSession, WebTransport, WebTransportError };
