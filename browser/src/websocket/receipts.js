// Asking the server how many of our bytes have arrived.
//
// A page cannot see a WebSocket's pings, and `bufferedAmount` leaves out what waits in the kernel
// or in a proxy. A receipt comes from the far end.

import { ProtocolViolation } from '../errors.js'
import { Deferred } from '../waiting.js'
import { RECEIPT_REQUEST } from './capsules.js'

/** @import { Output } from './output.js' */

export class Receipts {
  /** Whether the server gives receipts. It is known by the time that the session is ready. */
  supported = false
  /** How many bytes of capsules the server is known to have. */
  confirmed = 0
  /** @type {{ position: number, arrived: Deferred }[]} Unanswered requests, oldest first. */
  #requests = []
  #output

  /** @param {Output} output */
  constructor(output) {
    this.#output = output
  }

  /**
   * Asks for a receipt. The promise resolves once the server has every capsule made so far. It
   * never settles if the server gives no receipts, or if the session ends first.
   */
  request() {
    const arrived = new Deferred()
    if (this.supported) {
      this.#output.capsule(RECEIPT_REQUEST, [])
      this.#requests.push({ position: this.#output.position, arrived })
    }
    return arrived.promise
  }

  /** @param {number} count How many bytes the server has. */
  received(count) {
    if (count < this.confirmed || count > this.#output.bytesSent) {
      throw new ProtocolViolation(`a receipt for ${count} bytes cannot be right`)
    }
    this.supported = true
    this.confirmed = count
    while (this.#requests[0]?.position <= count) this.#requests.shift()?.arrived.resolve()
  }
}
