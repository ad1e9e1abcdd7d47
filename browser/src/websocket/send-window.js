// How many bytes may be on their way to the server.
//
// Nothing overtakes what a WebSocket has been given. So we give it enough to keep the link busy,
// and hold the rest in the page, where `sendOrder` and `outgoingMaxAge` still apply.

import {
  FIRST_SEND_WINDOW,
  MAX_SEND_WINDOW,
  MIN_SEND_WINDOW,
  QUEUE_DELAY,
  RECEIPT_SPACING,
  clamp
} from '../limits.js'

/**
 * The journey of one request for a receipt. Times are in milliseconds.
 *
 * @typedef {object} Journey
 * @property {number} inFlight Bytes that were unconfirmed when it left.
 * @property {number} sentAt By our clock.
 * @property {number} arrivedAt By the server's clock.
 * @property {number} answeredAt By our clock.
 */

export class SendWindow {
  size = FIRST_SEND_WINDOW
  /** Bytes a millisecond, as last measured. */
  #rate = 0
  #leastRoundTrip = Infinity
  /** The way to the server when nothing is queued, plus the difference between our clocks. */
  #leastOneWay = Infinity

  /** The most to send for one receipt. Several are then on their way, and the link never rests. */
  get step() {
    // A step that took long to send would look like a queue.
    const quarter = Math.min(this.size, this.#rate * QUEUE_DELAY) / 4
    return clamp(Math.floor(quarter), MIN_SEND_WINDOW / 4, RECEIPT_SPACING)
  }

  /**
   * Resizes the window so that bytes queue for about `QUEUE_DELAY` on their way.
   *
   * @param {Journey} journey
   */
  adjust({ inFlight, sentAt, arrivedAt, answeredAt }) {
    // Some browsers count whole milliseconds, and a round trip can be shorter.
    const roundTrip = Math.max(1, answeredAt - sentAt)
    const queued = this.#timeQueued(arrivedAt - sentAt, roundTrip)
    this.#rate = inFlight / roundTrip
    const enough = this.#rate * (roundTrip - queued + QUEUE_DELAY)
    // With no queue, try for more. One fast burst proves little, so growth is capped.
    const bolder = clamp(enough, 2 * inFlight, 8 * inFlight)
    let size
    if (queued < QUEUE_DELAY / 2) size = Math.max(this.size, bolder)
    else if (queued < QUEUE_DELAY) size = Math.max(this.size, enough)
    else size = Math.max(this.size / 2, enough)
    this.size = clamp(size, MIN_SEND_WINDOW, MAX_SEND_WINDOW)
  }

  /**
   * It counts only the way to the server, so that a download does not shrink the window.
   *
   * @type {(oneWay: number, roundTrip: number) => number}
   */
  #timeQueued(oneWay, roundTrip) {
    this.#leastRoundTrip = Math.min(this.#leastRoundTrip, roundTrip)
    // One way cannot be delayed by more than both ways are. If it seems so, a clock has moved.
    const mostQueued = roundTrip - this.#leastRoundTrip
    this.#leastOneWay = clamp(this.#leastOneWay, oneWay - mostQueued, oneWay)
    return oneWay - this.#leastOneWay
  }
}
