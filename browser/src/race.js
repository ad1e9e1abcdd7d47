// Choosing a carrier.

import { isFirefox, isWebKit } from './engines.js'
import { messageOf, sessionError } from './errors.js'
import { FALLBACK_DELAY, NATIVE_GRACE } from './limits.js'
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
  #grace
  #timer = 0

  /**
   * @param {(() => Carrier)[]} starters Each throws if its carrier cannot be tried.
   * @param {number} delay Milliseconds for which the first tries alone.
   * @param {number} grace Milliseconds for which the first may go on after the second has failed.
   */
  constructor(starters, delay = Infinity, grace = Infinity) {
    this.#waiting = starters
    this.#grace = grace
    this.#setTimer(() => this.#startNext(), delay)
    this.#startNext()
  }

  /** @param {Error} error */
  cancel(error) {
    this.#winner.reject(error)
    this.#closeRunning()
  }

  /** @type {(action: () => void, delay: number) => void} */
  #setTimer(action, delay) {
    clearTimeout(this.#timer)
    // A longer delay would overflow, and the timer would fire at once.
    if (delay < 2 ** 31) this.#timer = setTimeout(action, delay)
  }

  #startNext() {
    const start = this.#waiting.shift()
    if (!start) return
    try {
      const carrier = start()
      this.#running.add(carrier)
      carrier.ready.then(
        () => this.#running.delete(carrier) && this.#won(carrier),
        (error) => this.#running.delete(carrier) && this.#lost(carrier, error)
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

  /** @type {(carrier: Carrier, error: unknown) => void} */
  #lost(carrier, error) {
    if (carrier.name === 'websocket') this.#setTimer(() => this.#giveUpOnNative(), this.#grace)
    this.#failed(error)
  }

  #giveUpOnNative() {
    this.#closeRunning()
    this.#failed("The browser's own WebTransport got no answer.")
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
  if (options.carrier === 'native') return new Race([native])
  if (options.carrier === 'websocket') return new Race([webSocket])
  // WebKit's own sessions are reported to stall for good after about 16 MiB or 7,600 streams
  // (WebKit bug 319818). So they are a last resort, and never win merely by being quicker.
  if (isWebKit()) return new Race([webSocket, native])
  // Where UDP gets no answer, Chromium gives up after 4 s. Firefox would hide a refusal for 30 s.
  const grace = isFirefox() ? NATIVE_GRACE : Infinity
  return new Race([native, webSocket], options.fallbackDelay ?? FALLBACK_DELAY, grace)
}
