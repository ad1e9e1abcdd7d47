// Checking what a page gives to the constructor.

/** @import * as api from '../webtransport.js' */

/** @param {string | URL} given */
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
  if (!Array.isArray(protocols)) throw new TypeError('protocols must be an array.')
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
