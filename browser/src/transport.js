// The WebTransport class, which a page holds whichever carrier is chosen.

import { checkOptions, parseURL } from './arguments.js'
import { Datagrams } from './datagrams/duplex.js'
import { DatagramPolicy } from './datagrams/queue.js'
import { DatagramSender } from './datagrams/sender.js'
import { endedError, sessionError } from './errors.js'
import { connect } from './race.js'
import { BYTE_STREAM, SendGroup, closeReadable } from './streams.js'
import { Deferred, ignore } from './waiting.js'

/** @import * as api from '../webtransport.js' */
/** @import { Carrier, CloseInfo } from './carrier.js' */

/** @implements {api.WebTransport} */
export class WebTransport {
  static supportsReliableOnly = true
  /** @type {'connecting' | 'ended' | 'open'} */
  #state = 'connecting'
  /** @type {Carrier | undefined} */
  #carrier
  #ready = new Deferred()
  #draining = new Deferred()
  /** @type {Deferred<CloseInfo>} */
  #closed = new Deferred()
  /** @readonly */
  ready = /** @type {Promise<undefined>} */ (this.#ready.promise)
  /** @readonly */
  draining = this.#draining.promise
  /** @readonly */
  closed = this.#closed.promise
  #incoming = new DatagramPolicy()
  #outgoing = new DatagramPolicy()
  /** @type {Set<DatagramSender>} */
  #datagramSenders = new Set()
  #race
  /** Browsers keep a page's sessions open after it has been left. */
  #leave = () => this.close()

  /**
   * @param {string | URL} url
   * @param {api.WebTransportOptions} [options]
   */
  constructor(url, options) {
    // A copy, since the WebSocket starts later.
    const given = { ...options }
    checkOptions(given)
    given.protocols &&= given.protocols.map(String)
    this.#race = connect(parseURL(url), given, this.#incoming)
    globalThis.addEventListener?.('pagehide', this.#leave)
    this.#race.winner.then(
      (carrier) => this.#adopt(carrier),
      (error) => this.#fail(error)
    )
    /** @readonly @type {api.WebTransport['incomingBidirectionalStreams']} */
    this.incomingBidirectionalStreams = this.#readable((from) => from.acceptStream('bidirectional'))
    /** @readonly @type {api.WebTransport['incomingUnidirectionalStreams']} */
    this.incomingUnidirectionalStreams = this.#readable((from) =>
      from.acceptStream('unidirectional')
    )
    /** @readonly */
    this.datagrams = new Datagrams({
      incoming: this.#incoming,
      outgoing: this.#outgoing,
      readable: this.#readable((from) => from.datagrams.next(), given.datagramsReadableType),
      // Until the carrier is known, a size that any path takes.
      maxSize: () => this.#carrier?.maxDatagramSize ?? 1024,
      createSender: (options) => this.#createDatagramSender(options)
    })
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
    return (await this.#connected()).openStream('bidirectional', options ?? {})
  }

  /** @type {api.WebTransport['createUnidirectionalStream']} */
  async createUnidirectionalStream(options) {
    return (await this.#connected()).openStream('unidirectional', options ?? {})
  }

  createSendGroup() {
    if (this.#state === 'ended') throw endedError()
    return this.#carrier?.createSendGroup() ?? new SendGroup()
  }

  async getStats() {
    const carrier = this.#carrier ?? (await this.#connected())
    const stats = await carrier.getStats()
    const { droppedIncoming = 0, expiredOutgoing = 0, lostOutgoing = 0 } = stats.datagrams ?? {}
    const datagrams = {
      droppedIncoming: droppedIncoming + this.#incoming.dropped,
      expiredIncoming: this.#incoming.expired,
      expiredOutgoing: expiredOutgoing + this.#outgoing.expired,
      lostOutgoing: lostOutgoing + this.#outgoing.dropped
    }
    return { ...stats, datagrams }
  }

  /** @type {api.WebTransport['exportKeyingMaterial']} */
  async exportKeyingMaterial(label, context, outputLength) {
    return (await this.#connected()).exportKeyingMaterial(label, context, outputLength)
  }

  /** @param {api.WebTransportCloseInfo} [closeInfo] */
  close(closeInfo) {
    if (this.#state === 'ended') return
    const { closeCode = 0, reason = '' } = closeInfo ?? {}
    this.#state = 'ended'
    if (this.#carrier)
      return this.#carrier.close({ closeCode: closeCode >>> 0, reason: `${reason}` })
    const error = sessionError('The session was closed before it was ready.')
    this.#race.cancel(error)
    this.#fail(error)
  }

  /** @param {Carrier} carrier */
  #adopt(carrier) {
    if (this.#state === 'ended') return carrier.close({ closeCode: 0, reason: '' })
    this.#state = 'open'
    this.#carrier = carrier
    for (const sender of this.#datagramSenders) carrier.sendDatagrams(sender)
    this.#ready.resolve()
    carrier.draining.then(this.#draining.resolve, ignore)
    carrier.closed.then(
      (info) => {
        this.#closed.resolve(info)
        this.#end(endedError())
      },
      (error) => this.#fail(error)
    )
  }

  /** @param {unknown} error */
  #fail(error) {
    this.#ready.reject(error)
    this.#closed.reject(error)
    this.#end(error)
  }

  /** @param {unknown} error */
  #end(error) {
    this.#state = 'ended'
    globalThis.removeEventListener?.('pagehide', this.#leave)
    for (const sender of this.#datagramSenders) sender.fail(error)
    this.#datagramSenders.clear()
  }

  async #connected() {
    await this.ready.catch(ignore)
    if (this.#state === 'ended' || !this.#carrier) throw endedError()
    return this.#carrier
  }

  /** @param {api.WebTransportSendOptions} options */
  #createDatagramSender(options) {
    if (this.#state === 'ended') throw endedError()
    const sender = new DatagramSender(this.#outgoing, options, () => {
      this.#carrier?.sendDatagrams(sender)
    })
    this.#datagramSenders.add(sender)
    return sender
  }

  /**
   * A stream of what the chosen carrier gives, which can be read before there is one.
   *
   * @param {(carrier: Carrier) => Promise<any>} next
   * @param {'bytes'} [type]
   * @returns {ReadableStream}
   */
  #readable(next, type) {
    /** @type {UnderlyingByteSource} */
    const source = {
      type: /** @type {'bytes'} */ (type && BYTE_STREAM),
      start: (controller) => void this.closed.catch((error) => controller.error(error)),
      pull: async (controller) => {
        await this.ready
        let value
        // A byte stream cannot hold an empty datagram.
        do value = await next(await this.#race.winner)
        while (type && value?.length === 0)
        if (!value) return this.closed.then(() => closeReadable(controller))
        if (value.length > (controller.byobRequest?.view?.byteLength ?? Infinity)) {
          throw new RangeError(`The buffer is too small for a datagram of ${value.length} bytes.`)
        }
        controller.enqueue(value)
      }
    }
    return new ReadableStream(source, { highWaterMark: 0 })
  }
}
