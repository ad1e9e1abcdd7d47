// The half of a stream that the page writes.

import { ByteQueue, copyOf } from '../bytes.js'
import { WebTransportError, codeOf } from '../errors.js'
import { WRITE_BUFFER } from '../limits.js'
import { SendGroup, orderedWritable } from '../streams.js'
import { Condition } from '../waiting.js'
import { RESET_STREAM, STREAM, STREAM_FIN } from './capsules.js'
import { SendCredit } from './credit.js'

/** @import * as api from '../../webtransport.js' */
/** @import { Output, Sender } from './output.js' */

/** @implements {Sender} */
export class SendHalf {
  credit = new SendCredit()
  /** @type {'finished' | 'finishing' | 'open' | 'reset'} */
  #state = 'open'
  #queue = new ByteQueue()
  #written = 0
  #changed = new Condition()
  /** @type {unknown} */
  #error
  /** @type {WritableStreamDefaultController | undefined} */
  #controller
  /** @type {Promise<void> | undefined} Set when the stream's end has been sent. */
  #delivered
  #id
  #output
  #onDone

  /**
   * @param {number} id
   * @param {Output} output
   * @param {api.WebTransportSendOptions} options
   * @param {() => void} onDone
   */
  constructor(id, output, options, onDone) {
    this.#id = id
    this.#output = output
    this.#onDone = onDone
    /** @type {UnderlyingSink} */
    const sink = {
      start: (controller) => {
        this.#controller = controller
        // `abort` is not called until a waiting write has ended, which may be never.
        controller.signal?.addEventListener('abort', () => this.#abort(controller.signal.reason))
      },
      write: (chunk) => this.#write(chunk),
      close: () => this.#finish(),
      abort: (reason) => this.#abort(reason)
    }
    /** @type {api.WebTransportSendStream} */
    this.writable = Object.assign(orderedWritable(sink, options), {
      getStats: async () => {
        const sent = this.credit.used
        return { bytesWritten: this.#written, bytesSent: sent, bytesAcknowledged: sent }
      }
    })
  }

  get done() {
    return this.#state === 'finished' || this.#state === 'reset'
  }

  get demand() {
    if (this.#queue.size) return this.#room ? 'ready' : 'blocked'
    return this.#state === 'finishing' ? 'ready' : 'idle'
  }

  get #room() {
    return Math.min(this.credit.left, this.#output.credit.left)
  }

  /** @type {Sender['produce']} */
  produce(_output, most) {
    const data = this.#queue.take(Math.min(most, this.#room))
    this.credit.used += data.length
    this.#output.credit.used += data.length
    SendGroup.count(this.writable.sendGroup, 0, data.length)
    const fin = this.#state === 'finishing' && !this.#queue.size
    this.#output.capsule(fin ? STREAM_FIN : STREAM, [this.#id], data)
    this.#changed.notify()
    if (!fin) return
    this.#state = 'finished'
    this.#delivered = this.#output.delivered()
    this.#onDone()
  }

  /** @param {number} code */
  stopReceived(code) {
    this.fail(new WebTransportError('The server stopped the stream.', { streamErrorCode: code }))
  }

  /** @param {unknown} error */
  fail(error) {
    if (this.done) return
    this.#abort(error)
    this.#controller?.error(error)
  }

  /** @param {unknown} chunk */
  async #write(chunk) {
    try {
      const bytes = copyOf(chunk)
      if (!this.done) this.#queue.push(bytes)
      this.#written += bytes.length
      SendGroup.count(this.writable.sendGroup, bytes.length, 0)
    } catch (error) {
      this.#abort(error)
    }
    await this.#sendUntil(() => this.#queue.size < WRITE_BUFFER)
  }

  async #finish() {
    if (!this.done) this.#state = 'finishing'
    await this.#sendUntil(() => this.done)
    await this.#delivered
  }

  /** @param {() => boolean} enough */
  async #sendUntil(enough) {
    this.#output.schedule(this)
    await this.#changed.until(enough)
    if (this.#state === 'reset') throw this.#error
  }

  /** @param {unknown} reason */
  #abort(reason) {
    if (this.done) return
    this.#state = 'reset'
    this.#error = reason
    this.#queue.clear()
    this.#output.capsule(RESET_STREAM, [this.#id, codeOf(reason), this.credit.used])
    this.#changed.notify()
    this.#onDone()
  }
}
