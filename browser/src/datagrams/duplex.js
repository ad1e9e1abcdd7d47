// The object that a page knows as `transport.datagrams`.

import { toNumber } from '../webidl.js'

/** @import * as api from '../../webtransport.js' */
/** @import { Bytes } from '../bytes.js' */
/** @import { DatagramPolicy } from './queue.js' */
/** @import { DatagramSender } from './sender.js' */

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
export class Datagrams {
  #session

  /** @param {DatagramSession} session */
  constructor(session) {
    this.#session = session
    this.readable = session.readable
    this.writable = this.createWritable()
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
    this.#session.incoming.setMaxAge(toNumber(age ?? 0))
  }

  get outgoingMaxAge() {
    return this.#session.outgoing.maxAge
  }

  set outgoingMaxAge(age) {
    this.#session.outgoing.setMaxAge(toNumber(age ?? 0))
  }

  get incomingMaxBufferedDatagrams() {
    return this.#session.incoming.maxCount
  }

  set incomingMaxBufferedDatagrams(count) {
    this.#session.incoming.setMaxCount(Math.floor(toNumber(count)))
  }

  get outgoingMaxBufferedDatagrams() {
    return this.#session.outgoing.maxCount
  }

  set outgoingMaxBufferedDatagrams(count) {
    this.#session.outgoing.setMaxCount(Math.floor(toNumber(count)))
  }

  get incomingHighWaterMark() {
    return this.incomingMaxBufferedDatagrams
  }

  set incomingHighWaterMark(count) {
    this.incomingMaxBufferedDatagrams = count
  }

  get outgoingHighWaterMark() {
    return this.outgoingMaxBufferedDatagrams
  }

  set outgoingHighWaterMark(count) {
    this.outgoingMaxBufferedDatagrams = count
  }
}
