// Asking the server how many of our bytes have arrived.
//
// A page cannot see a WebSocket's pings, and `bufferedAmount` leaves out what waits in the kernel
// or in a proxy. A receipt comes from the far end.

import { ProtocolViolation } from '../errors.js'
import { WRITE_BUFFER } from '../limits.js'
import { Deferred } from '../waiting.js'
import { RECEIPT_REQUEST } from './capsules.js'
import { SendWindow } from './send-window.js'

/** @import { Gauge, Output } from './output.js' */

/**
 * @typedef {object} Request
 * @property {number} position Where it ends, in the bytes that we send.
 * @property {number} inFlight
 * @property {number} sentAt
 * @property {Deferred} arrived
 */

/** @implements {Gauge} */
export class Receipts {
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
    this.#output = output
  }

  get room() {
    const inFlight = this.#output.position - this.confirmed
    return inFlight < this.#window.size ? Math.min(this.#window.step, WRITE_BUFFER) : 0
  }

  /**
   * Asks for a receipt. The promise resolves once the server has every capsule made so far, and
   * rejects if the session ends first. It never settles if the server gives no receipts.
   */
  request() {
    const arrived = new Deferred()
    if (this.supported) {
      this.#output.capsule(RECEIPT_REQUEST, [])
      const { position } = this.#output
      const inFlight = position - this.confirmed
      this.#requests.push({ position, inFlight, sentAt: performance.now(), arrived })
    }
    return arrived.promise
  }

  /** Asks often enough that a receipt is always on its way when the window is full. */
  requestIfDue() {
    const covered = this.#requests.at(-1)?.position ?? this.confirmed
    if (this.#output.position - covered >= this.#window.step) this.request()
  }

  /**
   * @param {number} count How many bytes the server has.
   * @param {number} arrivedAt When the latest request reached it, by its own clock.
   */
  received(count, arrivedAt) {
    if (count < this.confirmed || count > this.#output.bytesSent) {
      throw new ProtocolViolation(`a receipt for ${count} bytes cannot be right`)
    }
    this.confirmed = count
    if (!this.supported) {
      this.supported = true
      // Time the link while it is still idle.
      this.request()
    }
    let latest
    while (this.#requests[0]?.position <= count) {
      latest = this.#requests.shift()
      latest?.arrived.resolve()
    }
    if (latest) this.#window.adjust({ ...latest, arrivedAt, answeredAt: performance.now() })
    this.#output.wake()
  }

  /** @param {Error} error */
  end(error) {
    for (const { arrived } of this.#requests.splice(0)) arrived.reject(error)
  }
}
