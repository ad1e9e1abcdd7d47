// Capsules (RFC 9297), numbered as in draft 14 of WebTransport over HTTP/2.

/** @import { Bytes } from '../bytes.js' */

export const SUBPROTOCOL = 'twisted-webtransport.1'
export const DATAGRAM = 0x00
export const CLOSE_SESSION = 0x2843
export const DRAIN_SESSION = 0x78ae
export const RESET_STREAM = 0x190b4d39
export const STOP_SENDING = 0x190b4d3a
export const STREAM = 0x190b4d3b
export const STREAM_FIN = 0x190b4d3c
export const MAX_DATA = 0x190b4d3d
export const MAX_STREAM_DATA = 0x190b4d3e
export const MAX_STREAMS_BIDI = 0x190b4d3f
export const MAX_STREAMS_UNI = 0x190b4d40
/** Our own: the first credit of every stream. */
export const FIRST_STREAM_CREDIT = 0x2d7a2b63
/** Our own: we ask how many of our bytes have arrived, and the server says. */
export const RECEIPT_REQUEST = 0x2d7a2b64
export const RECEIPT = 0x2d7a2b65

/** The capsules that are made of integers, and how many each has. */
export const FIELD_COUNTS = new Map([
  [DRAIN_SESSION, 0],
  [RESET_STREAM, 3],
  [STOP_SENDING, 2],
  [MAX_DATA, 1],
  [MAX_STREAM_DATA, 2],
  [MAX_STREAMS_BIDI, 1],
  [MAX_STREAMS_UNI, 1],
  [FIRST_STREAM_CREDIT, 1],
  [RECEIPT, 2]
])

export const NO_BYTES = new Uint8Array(0)

/** @param {number} value */
export function encodeVarint(value) {
  const prefix = [2 ** 6, 2 ** 14, 2 ** 30, Infinity].findIndex((limit) => value < limit)
  const bytes = Array(1 << prefix)
  for (let at = bytes.length - 1; at >= 0; at--, value = Math.floor(value / 256)) {
    bytes[at] = value % 256
  }
  bytes[0] |= prefix << 6
  return bytes
}

/**
 * The first `count` integers and where they end, or null if the bytes end first. Values over
 * 2 ** 53 are rounded, which no count of ours comes near.
 *
 * @type {(bytes: Bytes, count: number) => { values: number[], end: number } | null}
 */
export function decodeVarints(bytes, count) {
  const values = []
  let at = 0
  while (values.length < count) {
    const end = at + (1 << (bytes[at] >> 6))
    if (end > bytes.length) return null
    let value = bytes[at++] & 0x3f
    while (at < end) value = value * 256 + bytes[at++]
    values.push(value)
  }
  return { values, end: at }
}
