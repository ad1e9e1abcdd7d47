// WebTransportError, and the errors that the module makes.

import { MAX_CODE } from './limits.js'
import { toClamped, toDictionary, toEnum } from './webidl.js'

/** @import * as api from '../webtransport.js' */

// Taken now, because a page may put our class in its place. Some browsers have none.
/** @type {any} */
const NativeError = globalThis.WebTransportError
/** @type {new (...parts: unknown[]) => DOMException} */
const BaseError = NativeError ?? DOMException

/**
 * @param {string} message
 * @param {api.WebTransportErrorOptions} options
 */
function baseErrorArguments(message, options) {
  if (!NativeError) return [message, 'WebTransportError']
  try {
    if (new NativeError('probe', {}).message === 'probe') return [message, options]
  } catch {
    // This browser has the earlier constructor, which takes one dictionary.
  }
  return [{ message, streamErrorCode: options.streamErrorCode ?? undefined }]
}

/**
 * It extends the browser's class, since a native stream takes its code from nothing else.
 *
 * @implements {api.WebTransportError}
 */
export class WebTransportError extends BaseError {
  #source
  #code

  /**
   * @param {string | api.WebTransportErrorOptions & { message?: string }} message
   * @param {api.WebTransportErrorOptions} options
   */
  constructor(message = '', options = {}) {
    const isEarlierForm = typeof message === 'object' && arguments.length < 2
    const given = toDictionary(isEarlierForm ? message : options, 'options')
    const text = `${isEarlierForm ? (given.message ?? '') : message}`
    const { source: givenSource = 'stream', streamErrorCode: code = null } = given
    const source = toEnum(givenSource, 'source', ['session', 'stream'])
    const streamErrorCode = code === null ? null : toClamped(code, MAX_CODE)
    super(...baseErrorArguments(text, { source, streamErrorCode }))
    this.#source = source
    this.#code = streamErrorCode
  }

  get source() {
    return this.#source
  }

  get streamErrorCode() {
    return this.#code
  }

  /** @param {unknown} value */
  static [Symbol.hasInstance](value) {
    const { prototype } = this === WebTransportError ? (NativeError ?? this) : this
    return Object.prototype.isPrototypeOf.call(prototype, Object(value))
  }
}

/** The server broke a rule of the capsule protocol. */
export class ProtocolViolation extends Error {}

/** @param {string} message */
export const sessionError = (message) => new WebTransportError(message, { source: 'session' })

export const endedError = () => new DOMException('The session has ended.', 'InvalidStateError')

/**
 * @param {unknown} reason What the page gave to `abort` or `cancel`.
 * @returns {number}
 */
export function codeOf(reason) {
  if (reason instanceof WebTransportError) return reason.streamErrorCode ?? 0
  try {
    // The browser's getter knows an error that another frame made, and throws for anything else.
    return Reflect.get(NativeError.prototype, 'streamErrorCode', reason) ?? 0
  } catch {
    return 0
  }
}

/** @param {unknown} error */
export const messageOf = (error) => (error instanceof Error ? error.message : String(error))
