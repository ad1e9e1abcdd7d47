// Judging progress by `bufferedAmount`, for an older server that gives no receipts.
//
// It shows only what has left the page. The kernel or a proxy may still hold that.

import { isFirefox } from '../engines.js'
import { MAX_SEND_WINDOW, POLL_INTERVAL, SOCKET_BUFFER, WRITE_BUFFER } from '../limits.js'
import { Deferred } from '../waiting.js'

/** @import { Gauge, Output } from './output.js' */

/** @implements {Gauge} */
export class SocketBuffer {
  /** @type {{ position: number, since: number, left: Deferred }[]} Oldest first. */
  #waiters = []
  #poll = 0
  #largestMessage = 0
  #socket
  #output

  /**
   * @param {WebSocket} socket
   * @param {Output} output
   */
  constructor(socket, output) {
    this.#socket = socket
    this.#output = output
  }

  get room() {
    // A hidden page's timers fire once a second, so the socket needs enough to last that long.
    const limit = globalThis.document?.hidden ? MAX_SEND_WINDOW : SOCKET_BUFFER
    return this.#socket.bufferedAmount < limit ? WRITE_BUFFER : 0
  }

  /** @param {number} size Of a message that the socket has been given. */
  sent(size) {
    this.#largestMessage = Math.max(this.#largestMessage, size)
  }

  request() {
    const left = new Deferred()
    this.#waiters.push({ position: this.#output.position, since: performance.now(), left })
    return left.promise
  }

  /**
   * Looks at the socket, and has the output woken for as long as anything waits for it.
   *
   * @param {boolean} heldBack Whether there is more to send.
   */
  watch(heldBack) {
    clearTimeout(this.#poll)
    this.#release()
    const newest = this.#waiters.at(-1)
    // A few bytes leave at once, so look again without a timer at first.
    if (newest && performance.now() - newest.since < POLL_INTERVAL) this.#output.wake()
    else if (newest || heldBack) this.#poll = setTimeout(() => this.#output.wake(), POLL_INTERVAL)
  }

  /** @param {Error} error */
  end(error) {
    clearTimeout(this.#poll)
    this.#release()
    for (const { left } of this.#waiters.splice(0)) left.reject(error)
  }

  #release() {
    // Firefox takes its pongs off `bufferedAmount` too. If less than a message is then left, it
    // never takes that message off.
    const doubtful = isFirefox() ? this.#largestMessage : 0
    const gone = this.#output.bytesSent - this.#socket.bufferedAmount + doubtful
    while (this.#waiters[0]?.position <= gone) this.#waiters.shift()?.left.resolve()
  }
}
