// Checking the `sendGroup` and `sendOrder` that a page gives, as options or as attributes.

import { toDictionary, toLongLong } from './webidl.js'

/** @import * as api from '../webtransport.js' */

/** @type {WeakMap<object, SendOptions>} The session that made each group. */
const owners = new WeakMap()
const FOREIGN_GROUP = 'sendGroup belongs to another session.'

/** @type {(value: any) => api.WebTransportSendGroup | null} */
function toSendGroup(value) {
  if (value === undefined || value === null) return null
  if (owners.has(value)) return value
  throw new TypeError('sendGroup must come from createSendGroup().')
}

/** One session's checks. */
export class SendOptions {
  #nativeGroup

  /**
   * @param {(group: api.WebTransportSendGroup | null) => unknown} nativeGroup
   *   Gives what the browser's own transport uses for a group.
   */
  constructor(nativeGroup) {
    this.#nativeGroup = nativeGroup
  }

  /** @param {api.WebTransportSendGroup} group */
  addGroup(group) {
    owners.set(group, this)
    return group
  }

  /** @type {(options: unknown) => api.WebTransportSendStreamOptions} A checked copy. */
  read(options) {
    const { sendGroup, sendOrder, waitUntilAvailable } = toDictionary(options, 'options')
    const group = toSendGroup(sendGroup)
    if (this.#isForeign(group)) throw new TypeError(FOREIGN_GROUP)
    return {
      sendGroup: group,
      sendOrder: toLongLong(sendOrder),
      // Each carrier has its own default.
      waitUntilAvailable: waitUntilAvailable === undefined ? undefined : !!waitUntilAvailable
    }
  }

  /**
   * Gives a writable of either carrier the two attributes.
   *
   * @param {WritableStream} writable
   * @param {api.WebTransportSendOptions} options What `read` gave.
   */
  addAttributes(writable, { sendGroup = null, sendOrder = 0 } = {}) {
    const prototype = Object.getPrototypeOf(writable)
    /** @type {(name: string, value: unknown) => void} */
    const tellBrowser = (name, value) => {
      if (name in prototype) Reflect.set(prototype, name, value, writable)
    }
    Object.defineProperties(writable, {
      sendGroup: {
        configurable: true,
        get: () => sendGroup,
        set: (value) => {
          const group = toSendGroup(value)
          if (this.#isForeign(group)) throw new DOMException(FOREIGN_GROUP, 'InvalidStateError')
          tellBrowser('sendGroup', this.#nativeGroup(group))
          sendGroup = group
        }
      },
      sendOrder: {
        configurable: true,
        get: () => sendOrder,
        set: (value) => {
          sendOrder = toLongLong(value)
          tellBrowser('sendOrder', sendOrder)
        }
      }
    })
  }

  /** @param {api.WebTransportSendGroup | null} group */
  #isForeign(group) {
    return group !== null && owners.get(group) !== this
  }
}
