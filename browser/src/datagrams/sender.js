// Outgoing datagrams.

import { copyOf } from '../bytes.js'
import { MAX_DATAGRAM_SIZE, TURN_SIZE } from '../limits.js'
import { orderedWritable } from '../streams.js'
import { Condition } from '../waiting.js'
import { DATAGRAM } from '../websocket/capsules.js'
import { DatagramQueue } from './queue.js'

/** @import * as api from '../../webtransport.js' */
/** @import { Output, Sender } from '../websocket/output.js' */
/** @import { DatagramPolicy } from './queue.js' */

/**
 * A writer that waits for its writes is slowed down. One that does not loses its oldest
 * datagrams, which would otherwise pile up in the WritableStream.
 *
 * @implements {Sender}
 */
export class DatagramSender {
  #queue
  #changed = new Condition()
  /** Writes that the WritableStream holds. */
  #backlog = 0
  /** @type {WritableStreamDefaultController | undefined} */
  #controller

  /**
   * @param {DatagramPolicy} policy
   * @param {api.WebTransportSendOptions} options
   * @param {(sender: DatagramSender) => void} wake
   */
  constructor(policy, options, wake) {
    this.#queue = new DatagramQueue(policy)
    /** @type {UnderlyingSink} */
    const sink = {
      start: (controller) => void (this.#controller = controller),
      write: (chunk) => {
        this.#backlog--
        const data = copyOf(chunk)
        if (data.length <= MAX_DATAGRAM_SIZE) this.#queue.push(data)
        wake(this)
        return this.#changed.until(() => !this.#queue.full || this.#backlog)
      },
      abort: () => this.#queue.clear()
    }
    // A chunk is measured as soon as the page writes it.
    this.writable = orderedWritable(sink, options, () => {
      this.#backlog++
      this.#changed.notify()
      return 1
    })
  }

  get demand() {
    return this.#queue.length ? 'ready' : 'idle'
  }

  take() {
    this.#changed.notify()
    return this.#queue.take()
  }

  /** @param {Output} output */
  produce(output) {
    for (let size = 0, data; size < TURN_SIZE && (data = this.take()); size += data.length) {
      output.capsule(DATAGRAM, [], data)
    }
  }

  /** @param {unknown} error */
  fail(error) {
    this.#controller?.error(error)
    this.#queue.clear()
    this.#changed.notify()
  }
}
