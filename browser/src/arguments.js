// Checking what a page gives to the constructor and to `close`.

import { copyOf } from './bytes.js'
import {
  toDictionary,
  toEnum,
  toSequence,
  toUSVString,
  toUnsignedLong,
  toUnsignedShort
} from './webidl.js'

/** @import * as api from '../webtransport.js' */

/** @type {(value: unknown, name: string) => number | null} */
export const toStreamCount = (value, name) =>
  value === undefined || value === null ? null : toUnsignedShort(value, name)

/** @param {unknown} hash */
function toHash(hash) {
  const { algorithm, value } = toDictionary(hash, 'A certificate hash')
  if (algorithm === undefined) throw new TypeError('A certificate hash needs an algorithm.')
  return { algorithm: `${algorithm}`, value: copyOf(value, "A certificate hash's value") }
}

/** @param {HeadersInit} given */
function toHeaders(given) {
  const headers = new Headers(given)
  if (headers.has('WT-Available-Protocols')) {
    throw new TypeError('Give protocols instead of a WT-Available-Protocols header.')
  }
  return [...headers]
}

/** @type {Record<string, (value: any, name: string) => unknown>} How each option is converted. */
const OPTION_TYPES = {
  allowPooling: Boolean,
  allowUnpinnedFallback: Boolean,
  anticipatedConcurrentIncomingBidirectionalStreams: toStreamCount,
  anticipatedConcurrentIncomingUnidirectionalStreams: toStreamCount,
  carrier: (value, name) => toEnum(value, name, ['auto', 'native', 'websocket']),
  congestionControl: (value, name) => toEnum(value, name, ['default', 'low-latency', 'throughput']),
  datagramsReadableType: (value, name) => toEnum(value, name, ['bytes']),
  fallbackDelay: (value) => value,
  headers: toHeaders,
  protocols: (value, name) => toSequence(value, name).map((each) => `${each}`),
  requireUnreliable: Boolean,
  serverCertificateHashes: (value, name) => toSequence(value ?? [], name).map(toHash)
}

/**
 * A converted copy, since a carrier may start after the page has changed its object.
 *
 * @param {unknown} given
 * @returns {api.WebTransportOptions}
 */
export function readOptions(given) {
  const options = toDictionary(given, 'options')
  // The browser may know options that we do not.
  const copy = { ...options }
  for (const [name, convert] of Object.entries(OPTION_TYPES)) {
    const value = options[name]
    if (value !== undefined) copy[name] = convert(value, name)
  }
  return copy
}

/** @param {unknown} given */
export function readCloseInfo(given) {
  const { closeCode, reason = '' } = toDictionary(given, 'closeInfo')
  return { closeCode: toUnsignedLong(closeCode), reason: toUSVString(reason) }
}

/** @param {string} given */
export function parseURL(given) {
  let url
  try {
    url = new URL(given, globalThis.document?.baseURI ?? globalThis.location?.href)
  } catch {
    throw new DOMException(`${given} is not a URL.`, 'SyntaxError')
  }
  if (url.protocol === 'https:' && !url.href.includes('#')) return url
  throw new DOMException(`${url} must begin with https: and have no fragment.`, 'SyntaxError')
}

/** @param {api.WebTransportOptions} options */
export function checkOptions({
  protocols = [],
  allowPooling,
  serverCertificateHashes,
  fallbackDelay = 0
}) {
  if (
    new Set(protocols).size < protocols.length ||
    protocols.some((p) => !/^[ -~]{1,512}$/.test(p))
  ) {
    const rule = 'Protocols must differ, and have 1 to 512 printable ASCII characters.'
    throw new DOMException(rule, 'SyntaxError')
  }
  if (allowPooling && serverCertificateHashes?.length) {
    throw new DOMException('allowPooling excludes serverCertificateHashes.', 'NotSupportedError')
  }
  if (!(fallbackDelay >= 0)) throw new RangeError(`fallbackDelay cannot be ${fallbackDelay}.`)
}
