// The carrier that uses a WebSocket.

import { DatagramReceiver } from '../datagrams/receiver.js'
import { ProtocolViolation, endedError, messageOf, sessionError } from '../errors.js'
import {
  CLOSE_TIMEOUT,
  FIRST_CREDIT_TIMEOUT,
  HANDSHAKE_TIMEOUT,
  MAX_CODE,
  MAX_DATAGRAM_SIZE,
  SESSION_WINDOW,
  STREAM_WINDOW
} from '../limits.js'
import { SendGroup } from '../streams.js'
import { Condition, Deferred } from '../waiting.js'
import {
  DRAIN_SESSION,
  FIRST_STREAM_CREDIT,
  MAX_DATA,
  MAX_STREAMS_BIDI,
  MAX_STREAMS_UNI,
  MAX_STREAM_DATA,
  RECEIPT,
  RESET_STREAM,
  STOP_SENDING,
  STREAM,
  SUBPROTOCOL
} from './capsules.js'
import { ReceiveWindow } from './credit.js'
import { Liveness } from './liveness.js'
import { cannotConnect, openSocket } from './opening.js'
import { Output } from './output.js'
import { CapsuleParser, malformed } from './parser.js'
import { ReceiveHalf, afterEnd } from './receive-half.js'
import { SendHalf } from './send-half.js'
import { StreamCounts, isOurs, kindOf } from './stream-counts.js'

/** @import * as api from '../../webtransport.js' */
/** @import { Carrier, CloseInfo } from '../carrier.js' */
/** @import { DatagramPolicy } from '../datagrams/queue.js' */
/** @import { DatagramSender } from '../datagrams/sender.js' */
/** @import { CapsuleHandler } from './parser.js' */
/** @import { Stream } from './stream-counts.js' */

/** @param {string} protocol */
function subprotocolFor(protocol) {
  const escape = (/** @type {string} */ c) => `%${c.charCodeAt(0).toString(16).toUpperCase()}`
  return `${SUBPROTOCOL}.${protocol.replace(/[^\w.~-]/g, escape)}`
}

/** @implements {Carrier} */
export class WebSocketCarrier {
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
    const protocols = options.protocols ?? []
    const offers = [...protocols.map(subprotocolFor), SUBPROTOCOL]
    const socket = (this.#socket = openSocket(url, offers))
    socket.binaryType = 'arraybuffer'
    socket.onopen = () => this.#opened(protocols[offers.indexOf(socket.protocol)] ?? '')
    socket.onmessage = ({ data }) => this.#messageReceived(data)
    socket.onclose = (event) => this.#socketClosed(event)
    // When a Content-Security-Policy forbids the socket, Chromium fires this event and no other.
    socket.onerror = () => this.#socketFailed(url)
    this.#timer = setTimeout(
      () => this.#abandon('got no answer to its handshake'),
      HANDSHAKE_TIMEOUT
    )
    this.datagrams = new DatagramReceiver(incoming)

    const output = (this.#output = new Output(socket))
    this.#window = new ReceiveWindow(SESSION_WINDOW, (limit) => output.capsule(MAX_DATA, [limit]))
    output.capsule(FIRST_STREAM_CREDIT, [STREAM_WINDOW])
    output.capsule(MAX_DATA, [SESSION_WINDOW])
    const bidirectional = options.anticipatedConcurrentIncomingBidirectionalStreams
    const unidirectional = options.anticipatedConcurrentIncomingUnidirectionalStreams
    this.#counts = {
      bidirectional: new StreamCounts(output, MAX_STREAMS_BIDI, bidirectional),
      unidirectional: new StreamCounts(output, MAX_STREAMS_UNI, unidirectional)
    }
  }

  /** @type {Carrier['openStream']} */
  async openStream(kind, options) {
    const credit = this.#counts[kind].outgoing
    while (this.#state === 'open' && !credit.left) {
      if (options.waitUntilAvailable === false) {
        throw new DOMException(`The server allows no more ${kind} streams.`, 'QuotaExceededError')
      }
      await this.#streamsChanged.until(() => credit.left || this.#state === 'ended')
    }
    if (this.#state === 'ended') throw endedError()
    const id = 4 * credit.used++ + (kind === 'bidirectional' ? 0 : 2)
    this.#output.capsule(STREAM, [id])
    return this.#claim(id, this.#add(id, options))
  }

  /** @type {Carrier['acceptStream']} */
  async acceptStream(kind) {
    const { unclaimed } = this.#counts[kind]
    await this.#streamsChanged.until(() => unclaimed.length || this.#state === 'ended')
    const next = unclaimed.shift()
    return next && this.#claim(next.id, next.stream)
  }

  /** @param {DatagramSender} sender */
  sendDatagrams(sender) {
    this.#output.scheduleFirst(sender)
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
    this.#output.sendClose(info)
    this.#closed.resolve(info)
    this.#end(new DOMException('The session was closed.', 'AbortError'))
    for (const { unclaimed } of Object.values(this.#counts)) unclaimed.length = 0
    this.#closeSocketSoon()
  }

  // The socket's events.

  /** @param {string} protocol */
  #opened(protocol) {
    this.facts = { protocol, reliability: 'reliable-only' }
    this.#output.wake()
    clearTimeout(this.#timer)
    this.#timer = setTimeout(() => this.#reject('no credit came'), FIRST_CREDIT_TIMEOUT)
  }

  /** @param {ArrayBuffer | string} data */
  #messageReceived(data) {
    if (this.#state === 'ended') return
    if (typeof data === 'string') return this.#reject('a message was text')
    this.#liveness.heard()
    this.#bytesReceived += data.byteLength
    try {
      this.#parser.feed(new Uint8Array(data))
    } catch (error) {
      this.#reject(messageOf(error))
      if (!(error instanceof ProtocolViolation)) throw error
    }
  }

  /** @param {URL} url */
  #socketFailed(url) {
    if (this.#state === 'connecting') this.#fail(cannotConnect(url))
  }

  /** @param {CloseEvent} event */
  #socketClosed({ code, reason }) {
    clearTimeout(this.#timer)
    const what = this.#state === 'connecting' ? 'could not connect' : 'was cut off'
    this.#fail(`The WebSocket ${what} (${reason ? `${code}: ${reason}` : code}).`)
  }

  // What the parser finds.

  /** @type {CapsuleHandler['streamData']} */
  #streamData(id, data, fin) {
    const half = this.#find(id, 'receive')?.receive
    if (!half) throw afterEnd(id)
    half.dataReceived(data, fin)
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
        this.#find(first, 'send')?.send?.credit.raise(second)
        return this.#output.wake()
      case MAX_DATA:
        this.#output.credit.raise(first)
        this.#output.wake()
        break
      case MAX_STREAMS_BIDI:
      case MAX_STREAMS_UNI:
        this.#counts[type === MAX_STREAMS_BIDI ? 'bidirectional' : 'unidirectional'].outgoing.raise(
          first
        )
        this.#streamsChanged.notify()
        break
      case FIRST_STREAM_CREDIT:
        this.#firstStreamCredit = first
    }
    if (this.#awaited.delete(type) && !this.#awaited.size) {
      clearTimeout(this.#timer)
      this.#state = 'open'
      // A server that gives no receipts cannot be made to speak, so its silence proves nothing.
      if (this.#output.receipts.supported) this.#liveness.start()
      this.#ready.resolve()
    }
  }

  /** @param {CloseInfo} info */
  #closeReceived(info) {
    this.#closed.resolve(info)
    // What arrived whole can still be read.
    this.#end(sessionError('The server closed the session.'), (half) => half.whole)
    this.#closeSocketSoon()
  }

  // The life of a stream.

  /**
   * The stream that a capsule names, opened if need be; undefined if it is over.
   *
   * @type {(id: number, half: 'receive' | 'send') => Stream | undefined}
   */
  #find(id, half) {
    const kind = kindOf(id)
    const { outgoing, incoming, unclaimed } = this.#counts[kind]
    const count = Math.floor(id / 4) + 1
    if (kind === 'unidirectional' && isOurs(id) !== (half === 'send')) {
      throw new ProtocolViolation(`a capsule goes against unidirectional stream ${id}`)
    }
    if (isOurs(id) && count > outgoing.used) {
      throw new ProtocolViolation(`stream ${id} is the page's to open`)
    }
    if (!isOurs(id) && count > incoming.received) {
      const first = 4 * incoming.received + (id % 4)
      incoming.receive(count - incoming.received, `the count of ${kind} streams`)
      for (let each = first; each <= id; each += 4) {
        unclaimed.push({ id: each, stream: this.#add(each, {}) })
      }
      this.#streamsChanged.notify()
    }
    return this.#streams.get(id)
  }

  /** @type {(id: number, options: api.WebTransportSendOptions) => Stream} */
  #add(id, options) {
    const both = kindOf(id) === 'bidirectional'
    const retire = () => this.#retire(id)
    /** @type {Stream} */
    const stream = { claimed: false }
    if (both || isOurs(id)) stream.send = new SendHalf(id, this.#output, options, retire)
    if (both || !isOurs(id))
      stream.receive = new ReceiveHalf(id, this.#output, this.#window, retire)
    stream.send?.credit.raise(this.#firstStreamCredit)
    this.#streams.set(id, stream)
    return stream
  }

  /** @type {(id: number, stream: Stream) => unknown} What the page holds of a stream. */
  #claim(id, stream) {
    stream.claimed = true
    this.#retire(id)
    const readable = stream.receive?.readable
    const writable = stream.send?.writable
    return readable && writable ? { readable, writable } : (readable ?? writable)
  }

  /** @param {number} id */
  #retire(id) {
    const stream = this.#streams.get(id)
    if (!stream?.claimed || stream.send?.done === false || stream.receive?.done === false) return
    this.#streams.delete(id)
    if (!isOurs(id)) this.#counts[kindOf(id)].incoming.consume(1)
  }

  // Endings.

  /** @param {string} fault */
  #reject(fault) {
    this.#fail(`The server broke the protocol: ${fault}.`)
    // A page may not send 1002, the code for a protocol error.
    this.#socket.close(4002, fault.slice(0, 100))
  }

  /** @param {string} what What happened to the WebSocket. */
  #abandon(what) {
    this.#fail(`The WebSocket ${what}.`)
    this.#socket.close()
  }

  /** @param {string} message */
  #fail(message) {
    if (this.#state === 'ended') return
    const error = sessionError(message)
    this.#closed.reject(error)
    this.#end(error)
  }

  /** @type {(error: Error, spared?: (half: ReceiveHalf) => boolean) => void} */
  #end(error, spared) {
    this.#state = 'ended'
    clearTimeout(this.#timer)
    this.#liveness.stop()
    this.#output.end(error)
    this.#ready.reject(error)
    for (const { send, receive } of this.#streams.values()) {
      send?.fail(error)
      if (receive && !spared?.(receive)) receive.fail(error)
    }
    this.#streams.clear()
    this.#streamsChanged.notify()
    this.datagrams.end()
  }

  /** The server closes it, once a ping has shown that everything arrived. */
  #closeSocketSoon() {
    if (this.#socket.readyState !== WebSocket.OPEN) this.#socket.close()
    else this.#timer = setTimeout(() => this.#socket.close(1000), CLOSE_TIMEOUT)
  }
}
