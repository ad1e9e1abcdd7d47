// Incoming datagrams.

import { Condition } from '../waiting.js'
import { DatagramQueue } from './queue.js'

/** @import { Bytes } from '../bytes.js' */
/** @import { DatagramPolicy } from './queue.js' */

/** One carrier's datagrams, until the page reads them. */
export class DatagramReceiver {
  #queue
  #changed = new Condition()
  #ended = false

  /** @param {DatagramPolicy} policy */
  constructor(policy) {
    this.#queue = new DatagramQueue(policy)
  }

  /** @param {Bytes} data */
  push(data) {
    this.#queue.push(data)
    this.#changed.notify()
  }

  end() {
    this.#ended = true
    this.#changed.notify()
  }

  /** The next datagram, or undefined after the last. */
  async next() {
    for (;;) {
      await this.#changed.until(() => this.#queue.length || this.#ended)
      const data = this.#queue.take()
      if (data || this.#ended) return data
    }
  }
}
