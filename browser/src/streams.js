// What streams and datagrams share: send groups, send order and byte streams.

/** @import * as api from '../webtransport.js' */

/** Some browsers have no byte streams, and so no BYOB readers. */
export const BYTE_STREAM = 'ReadableByteStreamController' in globalThis ? 'bytes' : undefined

/** @implements {api.WebTransportSendGroup} */
export class SendGroup {
  #stats = { bytesWritten: 0, bytesSent: 0, bytesAcknowledged: 0 }

  /** @type {(group: unknown, written: number, sent: number) => void} */
  static count(group, written, sent) {
    if (!(group instanceof SendGroup)) return
    group.#stats.bytesWritten += written
    group.#stats.bytesAcknowledged = group.#stats.bytesSent += sent
  }

  async getStats() {
    return { ...this.#stats }
  }
}

/** @type {(sink: UnderlyingSink, options: api.WebTransportSendOptions, size?: () => number) => api.WebTransportDatagramsWritable} */
export function orderedWritable(sink, { sendGroup, sendOrder }, size) {
  const order = { sendGroup: sendGroup ?? null, sendOrder: Number(sendOrder ?? 0) }
  return Object.assign(new WritableStream(sink, { size }), order)
}

/** @param {ReadableByteStreamController} controller */
export function closeReadable(controller) {
  try {
    controller.close()
    controller.byobRequest?.respond(0)
  } catch {
    // A BYOB read was left with part of an element, and has been given that error.
  }
}
