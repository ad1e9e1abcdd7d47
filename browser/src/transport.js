// The WebTransport class, which a page holds whichever carrier is chosen.

import { checkOptions, parseURL, readCloseInfo, readOptions, toStreamCount } from './arguments.js'
import { Datagrams } from './datagrams/duplex.js'
import { DatagramPolicy } from './datagrams/queue.js'
import { DatagramSender } from './datagrams/sender.js'
import { endedError, sessionError } from './errors.js'
import { incomingReadable } from './incoming.js'
import { whenPageIsLeft } from './leaving.js'
import { connect } from './race.js'
import { SendOptions } from './send-options.js'
import { SendGroup } from './streams.js'
import { Deferred, ignore } from './waiting.js'

/** @import * as api from '../webtransport.js' */
/** @import { Carrier, CloseInfo, Kind } from './carrier.js' */

/** @implements {api.WebTransport} */
export class WebTransport {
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
    const given = (this.#options = readOptions(options))
    const parsed = parseURL(`${url}`)
    checkOptions(given)
    this.#race = connect(parsed, given, this.#incoming)
    this.#stopWatchingPage = whenPageIsLeft(() => {
      this.#leave()
      return this.carrier === 'websocket'
    })
    this.#race.winner.then(
      (carrier) => this.#adopt(carrier),
      (error) => this.#fail(error)
    )
    this.#incomingBidirectional = incomingReadable(() => this.#accept('bidirectional'), this.closed)
    this.#incomingUnidirectional = incomingReadable(
      () => this.#accept('unidirectional'),
      this.closed
    )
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
    })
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
    )
  }

  get anticipatedConcurrentIncomingUnidirectionalStreams() {
    return this.#options.anticipatedConcurrentIncomingUnidirectionalStreams ?? null
  }

  set anticipatedConcurrentIncomingUnidirectionalStreams(count) {
    this.#options.anticipatedConcurrentIncomingUnidirectionalStreams = toStreamCount(
      count,
      'A count'
    )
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
    const carrier = this.#carrier ?? (await this.#connected())
    const stats = await carrier.getStats()
    const { droppedIncoming = 0, expiredOutgoing = 0, lostOutgoing = 0 } = stats.datagrams ?? {}
    const datagrams = {
      droppedIncoming: droppedIncoming + this.#incoming.dropped,
      expiredIncoming: this.#incoming.expired,
      expiredOutgoing: expiredOutgoing + this.#outgoing.expired,
      lostOutgoing: lostOutgoing + this.#outgoing.dropped
    }
    return { atSendCapacity: false, estimatedSendRate: null, ...stats, datagrams }
  }

  /** @type {api.WebTransport['exportKeyingMaterial']} */
  async exportKeyingMaterial(label, context, outputLength) {
    return (await this.#connected()).exportKeyingMaterial(label, context, outputLength)
  }

  /** @param {api.WebTransportCloseInfo} [closeInfo] */
  close(closeInfo) {
    const info = readCloseInfo(closeInfo)
    if (this.#state === 'ended') return
    this.#state = 'ended'
    this.#closedByPage = true
    if (this.#carrier) return this.#carrier.close(info)
    const error = sessionError('The session was closed before it was ready.')
    this.#race.cancel(error)
    this.#fail(error)
  }

  /**
   * Browsers may keep a page's sessions open after it has been left, so this closes the session.
   * To a page that returns from the back/forward cache, that is a failure: it did not ask for it.
   */
  #leave() {
    if (this.#state === 'ended') return
    this.#pageWasLeft = true
    this.close()
    // In a later task, so that a page that is going away does not try to reconnect.
    setTimeout(() => this.#fail(sessionError('The session ended when the user left the page.')))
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
        if (this.#pageWasLeft) return
        this.#closed.resolve(info)
        this.#end(endedError())
      },
      (error) => this.#fail(error)
    )
  }

  /** @param {unknown} error */
  #fail(error) {
    this.#failed = true
    this.#ready.reject(error)
    this.#closed.reject(error)
    this.#end(error)
  }

  /** @param {unknown} error */
  #end(error) {
    this.#state = 'ended'
    this.#stopWatchingPage()
    for (const sender of this.#datagramSenders) sender.fail(error)
    this.#datagramSenders.clear()
  }

  async #connected() {
    await this.ready.catch(ignore)
    if (this.#state === 'ended' || !this.#carrier) throw endedError()
    return this.#carrier
  }

  /** @param {api.WebTransportSendOptions} given */
  #createDatagramSender(given) {
    const options = this.#sendOptions.read(given)
    if (this.#state === 'ended') throw endedError()
    const sender = new DatagramSender(this.#outgoing, options, () => {
      this.#carrier?.sendDatagrams(sender)
    })
    this.#sendOptions.addAttributes(sender.writable, options)
    this.#datagramSenders.add(sender)
    return sender
  }

  /** @type {(kind: Kind, given: unknown) => Promise<any>} */
  async #open(kind, given) {
    const options = this.#sendOptions.read(given)
    const stream = await (await this.#connected()).openStream(kind, options)
    this.#sendOptions.addAttributes(kind === 'bidirectional' ? stream.writable : stream, options)
    return stream
  }

  /** @param {Kind} kind */
  async #accept(kind) {
    await this.ready
    const stream = await this.#carrier?.acceptStream(kind)
    if (stream && kind === 'bidirectional') this.#sendOptions.addAttributes(stream.writable)
    return stream
  }

  async #nextDatagram() {
    await this.ready
    // What came before the server's close can still be read, but the page's own close drops it.
    return this.#closedByPage ? undefined : this.#carrier?.datagrams.next()
  }
}
