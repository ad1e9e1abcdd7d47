// Finding capsules in the server's bytes.

import { ProtocolViolation } from '../errors.js'
import { MAX_DATAGRAM_SIZE, MAX_REASON } from '../limits.js'
import { ignore } from '../waiting.js'
import {
  CLOSE_SESSION,
  DATAGRAM,
  FIELD_COUNTS,
  NO_BYTES,
  STREAM,
  STREAM_FIN,
  decodeVarints
} from './capsules.js'

/** @import { Bytes } from '../bytes.js' */
/** @import { CloseInfo } from '../carrier.js' */

/**
 * @typedef {object} CapsuleHandler
 * @property {(id: number, data: Bytes, fin: boolean) => void} streamData
 * @property {(type: number, values: number[]) => void} control
 * @property {(data: Bytes) => void} datagram
 * @property {(info: CloseInfo) => void} close Nothing after it is read.
 */

/** Only datagrams and small capsules are held; the rest pass through. */
export class CapsuleParser {
  #handler
  #partial = NO_BYTES
  /** Bytes to come of a capsule that is passing through, and who gets them. */
  #remaining = 0
  /** @type {(data: Bytes) => void} */
  #deliver = ignore

  /** @param {CapsuleHandler} handler */
  constructor(handler) {
    this.#handler = handler
  }

  /** @param {Bytes} bytes */
  feed(bytes) {
    if (this.#partial.length) {
      const joined = new Uint8Array(this.#partial.length + bytes.length)
      joined.set(this.#partial)
      joined.set(bytes, this.#partial.length)
      bytes = joined
    }
    while (bytes.length) {
      const used = this.#remaining ? this.#pass(bytes) : this.#begin(bytes)
      if (!used) break
      bytes = bytes.subarray(used)
    }
    this.#partial = bytes.slice()
  }

  /** @param {Bytes} bytes */
  #pass(bytes) {
    const data = bytes.subarray(0, this.#remaining)
    this.#remaining -= data.length
    this.#deliver(data)
    return data.length
  }

  /** @type {(bytes: Bytes) => number} How many bytes it used: 0 if it needs more. */
  #begin(bytes) {
    const header = decodeVarints(bytes, 2)
    if (!header) return 0
    const [type, size] = header.values
    const body = bytes.subarray(header.end, header.end + size)
    if (type === STREAM || type === STREAM_FIN) {
      const used = this.#beginStream(type, size, body)
      return used && header.end + used
    }
    const fields = FIELD_COUNTS.get(type)
    const isDatagram = type === DATAGRAM && size <= MAX_DATAGRAM_SIZE
    if (fields === undefined && type !== CLOSE_SESSION && !isDatagram) {
      this.#remaining = size
      this.#deliver = ignore
      return header.end
    }
    if (!isDatagram && size > 4 + MAX_REASON) throw malformed(type)
    if (body.length < size) return 0
    if (isDatagram) this.#handler.datagram(body.slice())
    else if (fields === undefined) this.#close(body)
    else {
      const found = decodeVarints(body, fields)
      if (found?.end !== size) throw malformed(type)
      this.#handler.control(type, found.values)
    }
    return header.end + size
  }

  /** @type {(type: number, size: number, body: Bytes) => number} */
  #beginStream(type, size, body) {
    const id = decodeVarints(body, 1)
    if (!id && body.length === size) throw malformed(type)
    if (!id) return 0
    this.#remaining = size - id.end
    this.#deliver = (data) => {
      this.#handler.streamData(id.values[0], data, type === STREAM_FIN && !this.#remaining)
    }
    if (!this.#remaining) this.#deliver(NO_BYTES)
    return id.end
  }

  /** @param {Bytes} body */
  #close(body) {
    if (body.length < 4) throw malformed(CLOSE_SESSION)
    this.#remaining = Infinity
    this.#deliver = ignore
    this.#handler.close({
      closeCode: new DataView(body.buffer, body.byteOffset).getUint32(0),
      reason: new TextDecoder('utf-8', { ignoreBOM: true }).decode(body.subarray(4))
    })
  }
}

/** @param {number} type */
export const malformed = (type) =>
  new ProtocolViolation(`capsule 0x${type.toString(16)} is malformed`)
