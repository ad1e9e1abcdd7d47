// Outgoing datagrams.

import { copyOf } from '../bytes.js'
import { DATAGRAM_OVERRUN, MAX_DATAGRAM_SIZE } from '../limits.js'
import { orderedWritable } from '../streams.js'
import { Condition } from '../waiting.js'
import { DATAGRAM } from '../websocket/capsules.js'
import { DatagramQueue } from './queue.js'

/** @import * as api from '../../webtransport.js' */
/** @import { Sender } from '../websocket/output.js' */
/** @import { DatagramPolicy } from './queue.js' */

/**
 * Writes wait while the queue is full, so a burst arrives whole and a loop is slowed down. Only a
 * page that ignores this, and goes on writing, loses its oldest datagrams. They would otherwise
 * pile up in the WritableStream without limit.
 *
 * @implements {Sender}
 */
export class DatagramSender {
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
    this.#policy = policy
    this.#queue = new DatagramQueue(policy)
    /** @type {UnderlyingSink} */
    const sink = {
      start: (controller) => void (this.#controller = controller),
      write: (chunk) => {
        const writtenAt = this.#backlog.shift()
        if (!this.#backlog.length) this.#shedding = false
        const data = copyOf(chunk)
        if (data.length <= MAX_DATAGRAM_SIZE) this.#queue.push(data, writtenAt)
        wake(this)
        return this.#changed.until(() => this.#hasRoom || this.#shedding)
      },
      abort: () => this.#queue.clear()
    }
    // A chunk is measured as soon as the page writes it.
    this.writable = orderedWritable(sink, options, () => {
      this.#noteWrite()
      return 1
    })
  }

  get demand() {
    return this.#queue.length ? 'ready' : 'idle'
  }

  get #hasRoom() {
    return this.direct ? !this.#queue.length : !this.#queue.full
  }

  take() {
    this.#changed.notify()
    return this.#queue.take()
  }

  /** @type {Sender['produce']} */
  produce(output, most) {
    for (let size = 0, data; size < most && (data = this.take()); size += data.length) {
      output.capsule(DATAGRAM, [], data)
    }
  }

  /** @param {unknown} error */
  fail(error) {
    this.#controller?.error(error)
    this.#queue.clear()
    this.#changed.notify()
  }

  #noteWrite() {
    const now = performance.now()
    this.#backlog.push(now)
    if (this.#backlog.length <= this.#policy.maxCount) return
    if (this.#hasRoom || now - this.#backlog[0] < DATAGRAM_OVERRUN) return
    this.#shedding = true
    this.#changed.notify()
  }
}
