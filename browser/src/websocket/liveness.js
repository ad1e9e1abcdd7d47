// Telling a dead network from a quiet or a slow one.

import { LIVENESS_INTERVAL, MAX_SILENT_INTERVALS } from '../limits.js'

/**
 * Any message shows that the server is there. A quiet server is asked to say something.
 *
 * Silence is counted in the timer's intervals, and not read from a clock. A tab that was frozen or
 * throttled has not been listening, so however late a timer is, it counts as one interval.
 */
export class Liveness {
  #heard = true
  #silentIntervals = 0
  #timer = 0
  #probe
  #giveUp

  /**
   * @param {() => void} probe Sends something that the server must answer.
   * @param {() => void} giveUp
   */
  constructor(probe, giveUp) {
    this.#probe = probe
    this.#giveUp = giveUp
  }

  start() {
    this.#heard = false
    this.#timer = setTimeout(() => this.#check(), LIVENESS_INTERVAL)
  }

  heard() {
    this.#heard = true
  }

  stop() {
    clearTimeout(this.#timer)
  }

  #check() {
    this.#silentIntervals = this.#heard ? 0 : this.#silentIntervals + 1
    if (this.#silentIntervals === MAX_SILENT_INTERVALS) return this.#giveUp()
    if (this.#silentIntervals === 1) this.#probe()
    this.start()
  }
}
