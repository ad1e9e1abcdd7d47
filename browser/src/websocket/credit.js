// Flow control, in each direction.

import { ProtocolViolation } from '../errors.js'

/** How many bytes or streams the server lets us send. */
export class SendCredit {
  used = 0
  limit = 0

  get left() {
    return this.limit - this.used
  }

  /** @param {number} limit */
  raise(limit) {
    this.limit = Math.max(this.limit, limit)
  }
}

/** How many bytes or streams we let the server send. */
export class ReceiveWindow {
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
    this.#size = this.#limit = size
    this.#grant = grant
  }

  /** @type {(amount: number, what: string) => void} */
  receive(amount, what) {
    this.received += amount
    if (this.received > this.#limit) {
      throw new ProtocolViolation(`${what} went over the limit of ${this.#limit}`)
    }
    this.#update()
  }

  /** @param {number} amount */
  consume(amount) {
    this.consumed += amount
    this.#update()
  }

  // Waiting for half the window would stall a session whose idle streams hold the other half.
  #update() {
    const gain = this.consumed + this.#size - this.#limit
    if (gain > 0 && gain >= this.#limit - this.received) this.#grant((this.#limit += gain))
  }
}
