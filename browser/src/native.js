// The carrier that uses the browser's own WebTransport.

import { DatagramReceiver } from './datagrams/receiver.js'
import { SendGroup } from './streams.js'
import { ignore } from './waiting.js'

/** @import * as api from '../webtransport.js' */
/** @import { Carrier, CloseInfo, Kind } from './carrier.js' */
/** @import { DatagramPolicy } from './datagrams/queue.js' */
/** @import { DatagramSender } from './datagrams/sender.js' */

// Taken now, because a page may put our class in its place. Some browsers have none.
/** @type {any} */
export const NativeTransport = globalThis.WebTransport

/** @implements {Carrier} */
export class NativeCarrier {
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
    const transport = (this.#transport = new NativeTransport(url.href, options))
    this.ready = transport.ready
    this.closed = transport.closed
    this.draining = transport.draining ?? new Promise(ignore)
    for (const each of [this.closed, this.draining]) each.catch(ignore)
    this.datagrams = new DatagramReceiver(incoming)
    this.ready.then(() => this.#receiveDatagrams()).catch(ignore)
    // Firefox leaves its stream of datagrams open.
    this.closed.then(() => this.datagrams.end(), ignore)
  }

  get facts() {
    const { protocol, reliability, congestionControl, responseHeaders } = this.#transport
    // A browser without `reliability` has HTTP/3 alone.
    const known = reliability === 'reliable-only' ? reliability : 'supports-unreliable'
    return { protocol, reliability: known, congestionControl, responseHeaders }
  }

  get maxDatagramSize() {
    return this.#transport.datagrams.maxDatagramSize
  }

  /** @type {Carrier['openStream']} */
  openStream(kind, options) {
    const given = { ...options, sendGroup: this.nativeGroup(options.sendGroup) }
    return kind === 'bidirectional'
      ? this.#transport.createBidirectionalStream(given)
      : this.#transport.createUnidirectionalStream(given)
  }

  /** @type {Carrier['acceptStream']} */
  async acceptStream(kind) {
    const { incomingBidirectionalStreams: both, incomingUnidirectionalStreams: one } =
      this.#transport
    const reader = (this.#incoming[kind] ??= (kind === 'bidirectional' ? both : one).getReader())
    return (await reader.read()).value
  }

  /** @param {DatagramSender} sender */
  async sendDatagrams(sender) {
    sender.direct = true
    if (this.#sending.has(sender)) return
    this.#sending.add(sender)
    try {
      for (let data; (data = sender.take());) {
        const writer = this.#writerFor(sender)
        writer.write(data).catch(ignore)
        await writer.ready
      }
    } catch (error) {
      sender.fail(error)
    }
    this.#sending.delete(sender)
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
      this.#transport.close(info)
    } catch {
      // Some browsers refuse to close a session that is still connecting.
      this.ready.then(() => this.#transport.close(info)).catch(ignore)
    }
  }

  /** @param {api.WebTransportSendGroup | null | undefined} group */
  nativeGroup(group) {
    if (!(group instanceof SendGroup)) return group
    if (!this.#groups.has(group)) this.#groups.set(group, this.#transport.createSendGroup?.())
    return this.#groups.get(group)
  }

  /** @param {DatagramSender} sender */
  #writerFor(sender) {
    const { datagrams } = this.#transport
    if (!datagrams.createWritable) return (this.#sharedWriter ??= datagrams.writable.getWriter())
    let outlet = this.#writables.get(sender)
    if (!outlet) {
      const writable = datagrams.createWritable()
      this.#writables.set(sender, (outlet = { writable, writer: writable.getWriter() }))
    }
    outlet.writable.sendGroup = this.nativeGroup(sender.writable.sendGroup) ?? null
    outlet.writable.sendOrder = sender.writable.sendOrder
    return outlet.writer
  }

  async #receiveDatagrams() {
    const reader = this.#transport.datagrams.readable.getReader()
    try {
      // A copy, since each may be a small view of a large buffer.
      for (let next; !(next = await reader.read()).done;) this.datagrams.push(next.value.slice())
    } finally {
      this.datagrams.end()
    }
  }
}
