// The half of a stream that the page reads.

import { ByteQueue } from '../bytes.js'
import { ProtocolViolation, WebTransportError, codeOf } from '../errors.js'
import { STREAM_WINDOW, WRITE_BUFFER } from '../limits.js'
import { BYTE_STREAM, closeReadable } from '../streams.js'
import { Condition } from '../waiting.js'
import { MAX_STREAM_DATA, STOP_SENDING } from './capsules.js'
import { ReceiveWindow } from './credit.js'

/** @import * as api from '../../webtransport.js' */
/** @import { Bytes } from '../bytes.js' */
/** @import { Output } from './output.js' */

export class ReceiveHalf {
  /**
   * `whole`: the FIN has come, but the page has more to read. `stopped`: the page wants no more,
   * but the server has yet to end the stream.
   *
   * @type {'done' | 'open' | 'stopped' | 'whole'}
   */
  #state = 'open'
  #queue = new ByteQueue()
  #changed = new Condition()
  /** @type {ReadableByteStreamController | undefined} */
  #controller
  #id
  #output
  #window
  #sessionWindow
  #onDone

  /**
   * @param {number} id
   * @param {Output} output
   * @param {ReceiveWindow} sessionWindow
   * @param {() => void} onDone
   */
  constructor(id, output, sessionWindow, onDone) {
    this.#id = id
    this.#output = output
    this.#sessionWindow = sessionWindow
    this.#onDone = onDone
    this.#window = new ReceiveWindow(STREAM_WINDOW, (limit) => {
      if (this.#state === 'open') output.capsule(MAX_STREAM_DATA, [id, limit])
    })
    /** @type {UnderlyingByteSource} */
    const source = {
      type: /** @type {'bytes'} */ (BYTE_STREAM),
      start: (controller) => void (this.#controller = controller),
      pull: (controller) => this.#pull(controller),
      cancel: (reason) => this.#cancel(reason)
    }
    /** @type {api.WebTransportReceiveStream} */
    this.readable = Object.assign(new ReadableStream(source, { highWaterMark: 0 }), {
      getStats: async () => {
        return { bytesReceived: this.#window.received, bytesRead: this.#window.consumed }
      }
    })
  }

  get done() {
    return this.#state === 'done'
  }

  get whole() {
    return this.#state === 'whole'
  }

  /** @type {(data: Bytes, fin: boolean) => void} */
  dataReceived(data, fin) {
    if (this.done || this.whole) throw afterEnd(this.#id)
    this.#window.receive(data.length, `stream ${this.#id}`)
    this.#sessionWindow.receive(data.length, "the session's data")
    if (this.#state === 'stopped') {
      this.#sessionWindow.consume(data.length)
      if (fin) this.#end()
      return
    }
    // A copy, so that a few unread bytes do not keep a whole message alive.
    this.#queue.push(data.slice())
    if (fin) this.#state = 'whole'
    this.#closeIfRead()
    this.#changed.notify()
  }

  /** @param {number} code */
  resetReceived(code) {
    if (this.whole) return
    this.fail(new WebTransportError('The server reset the stream.', { streamErrorCode: code }))
  }

  /** @param {unknown} error */
  fail(error) {
    if (this.done) return
    this.#controller?.error(error)
    this.#end()
  }

  /** @param {ReadableByteStreamController} controller */
  async #pull(controller) {
    await this.#changed.until(() => this.#queue.size || this.#state !== 'open')
    if (!this.#queue.size) return
    const data = this.#queue.take(controller.byobRequest?.view?.byteLength ?? WRITE_BUFFER)
    this.#window.consume(data.length)
    this.#sessionWindow.consume(data.length)
    controller.enqueue(data)
    this.#closeIfRead()
  }

  #closeIfRead() {
    if (!this.whole || this.#queue.size) return
    this.#end()
    if (this.#controller) closeReadable(this.#controller)
  }

  /** @param {unknown} reason */
  #cancel(reason) {
    if (this.whole) this.#end()
    if (this.done) return
    this.#state = 'stopped'
    this.#output.capsule(STOP_SENDING, [this.#id, codeOf(reason)])
    this.#discard()
  }

  #end() {
    this.#state = 'done'
    this.#discard()
    this.#onDone()
  }

  #discard() {
    this.#sessionWindow.consume(this.#queue.size)
    this.#queue.clear()
    this.#changed.notify()
  }
}

/** @param {number} id */
export const afterEnd = (id) => new ProtocolViolation(`data came after the end of stream ${id}`)
