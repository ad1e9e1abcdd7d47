// Choosing a carrier.

import { messageOf, sessionError } from './errors.js'
import { FALLBACK_DELAY } from './limits.js'
import { NativeCarrier, NativeTransport } from './native.js'
import { Deferred } from './waiting.js'
import { WebSocketCarrier } from './websocket/carrier.js'

/** @import * as api from '../webtransport.js' */
/** @import { Carrier } from './carrier.js' */
/** @import { DatagramPolicy } from './datagrams/queue.js' */

/** Starts the second carrier when the first fails or is slow, and keeps whichever is ready first. */
class Race {
  /** @type {Deferred<Carrier>} */
  #winner = new Deferred()
  winner = this.#winner.promise
  /** @type {Set<Carrier>} */
  #running = new Set()
  /** @type {string[]} */
  #failures = []
  #waiting
  #timer

  /**
   * @param {(() => Carrier)[]} starters Each throws if its carrier cannot be tried.
   * @param {number} delay
   */
  constructor(starters, delay) {
    this.#waiting = starters
    this.#timer = setTimeout(() => this.#startNext(), Math.min(delay, 2 ** 31 - 1))
    this.#startNext()
  }

  /** @param {Error} error */
  cancel(error) {
    this.#winner.reject(error)
    this.#closeRunning()
  }

  #startNext() {
    const start = this.#waiting.shift()
    if (!start) return
    try {
      const carrier = start()
      this.#running.add(carrier)
      carrier.ready.then(
        () => this.#running.delete(carrier) && this.#won(carrier),
        (error) => this.#running.delete(carrier) && this.#failed(error)
      )
    } catch (error) {
      this.#failed(error)
    }
  }

  /** @param {Carrier} carrier */
  #won(carrier) {
    this.#winner.resolve(carrier)
    this.#closeRunning()
  }

  /** @param {unknown} error */
  #failed(error) {
    this.#failures.push(messageOf(error).replace(/\.?$/, '.'))
    if (this.#waiting.length) this.#startNext()
    else if (!this.#running.size) this.cancel(sessionError(this.#failures.join(' ')))
  }

  #closeRunning() {
    clearTimeout(this.#timer)
    this.#waiting = []
    for (const carrier of this.#running) carrier.close({ closeCode: 0, reason: '' })
    this.#running.clear()
  }
}

/** @type {(url: URL, options: api.WebTransportOptions, incoming: DatagramPolicy) => Race} */
export function connect(url, options, incoming) {
  const native = () => {
    if (!NativeTransport) throw new Error('This browser has no WebTransport of its own.')
    return new NativeCarrier(url, options, incoming)
  }
  const webSocket = () => {
    if (options.requireUnreliable) throw new Error('requireUnreliable forbids a WebSocket.')
    if (options.serverCertificateHashes?.length && !options.allowUnpinnedFallback) {
      throw new Error(
        'A WebSocket cannot check serverCertificateHashes; see allowUnpinnedFallback.'
      )
    }
    return new WebSocketCarrier(url, options, incoming)
  }
  return new Race([native, webSocket], options.fallbackDelay ?? FALLBACK_DELAY)
}
