// Numbering and counting a session's streams.

import { MAX_STREAMS, clamp } from '../limits.js'
import { ReceiveWindow, SendCredit } from './credit.js'

/** @import { Kind } from '../carrier.js' */
/** @import { Output } from './output.js' */
/** @import { ReceiveHalf } from './receive-half.js' */
/** @import { SendHalf } from './send-half.js' */

/** @typedef {{ send?: SendHalf, receive?: ReceiveHalf, claimed: boolean }} Stream */

/** The streams of one kind: how many each end has opened, and those that the page has not taken. */
export class StreamCounts {
  outgoing = new SendCredit()
  /** @type {{ id: number, stream: Stream }[]} */
  unclaimed = []

  /**
   * @param {Output} output
   * @param {number} grantType
   * @param {number | null | undefined} anticipated
   */
  constructor(output, grantType, anticipated) {
    const most = clamp(Math.floor(anticipated ?? 0) || 0, MAX_STREAMS, 65535)
    this.incoming = new ReceiveWindow(most, (limit) => output.capsule(grantType, [limit]))
    output.capsule(grantType, [most])
  }
}

/** @type {(id: number) => Kind} */
export const kindOf = (id) => (id % 4 < 2 ? 'bidirectional' : 'unidirectional')

/** @param {number} id */
export const isOurs = (id) => id % 2 === 0
