// A bounded queue of datagrams, and its limits.

import { DATAGRAM_BUFFER, DATAGRAM_COUNT, MAX_DATAGRAM_SIZE } from '../limits.js'

/** @import { Bytes } from '../bytes.js' */

/** What a page can set for one direction, and what that has cost. */
export class DatagramPolicy {
  /** @type {number | null} */
  maxAge = null
  maxCount = DATAGRAM_COUNT
  dropped = 0
  expired = 0

  /** @param {number | null} age */
  setMaxAge(age) {
    if (age !== null && !(age >= 0)) throw new RangeError(`An age cannot be ${age}.`)
    this.maxAge = age || null
  }

  /** @param {number} count */
  setMaxCount(count) {
    if (!(count >= 0)) throw new RangeError(`A count cannot be ${count}.`)
    this.maxCount = Math.max(1, count)
  }
}

/** It drops its oldest to stay within its limits. */
export class DatagramQueue {
  /** @type {{ data: Bytes, time: number }[]} */
  #entries = []
  #bytes = 0
  #policy

  /** @param {DatagramPolicy} policy */
  constructor(policy) {
    this.#policy = policy
  }

  get length() {
    return this.#entries.length
  }

  get full() {
    const room = DATAGRAM_BUFFER - this.#bytes
    return this.length >= this.#policy.maxCount || room < MAX_DATAGRAM_SIZE
  }

  /**
   * @param {Bytes} data
   * @param {number} time When its age began.
   */
  push(data, time = performance.now()) {
    this.#entries.push({ data, time })
    this.#bytes += data.length
    while (this.length > this.#policy.maxCount || this.#bytes > DATAGRAM_BUFFER) {
      this.#shift()
      this.#policy.dropped++
    }
  }

  take() {
    const oldest = performance.now() - (this.#policy.maxAge ?? Infinity)
    while (this.length && this.#entries[0].time < oldest) {
      this.#shift()
      this.#policy.expired++
    }
    return this.#shift()
  }

  clear() {
    this.#entries = []
    this.#bytes = 0
  }

  #shift() {
    const data = this.#entries.shift()?.data
    this.#bytes -= data?.length ?? 0
    return data
  }
}
