// The ReadableStreams in which a page gets the server's streams and datagrams.

import { BYTE_STREAM, closeReadable } from './streams.js'

/**
 * It takes nothing from the carrier until the page reads, so the carrier's limits hold.
 *
 * @param {() => Promise<any>} next Gives undefined after the last.
 * @param {Promise<unknown>} closed The session's.
 * @param {'bytes'} [type]
 * @returns {ReadableStream}
 */
export function incomingReadable(next, closed, type) {
  let sessionClosed = false
  /** @type {Promise<any> | undefined} */
  let upcoming

  async function nextReadable() {
    let value
    // A byte stream cannot hold an empty datagram.
    do value = await next()
    while (type && value?.length === 0)
    return value
  }

  const peek = () => (upcoming ??= nextReadable())

  /**
   * Looks ahead, because a reader's `closed` must resolve even if the page does not read again.
   *
   * @param {ReadableByteStreamController} controller
   */
  async function closeIfEmpty(controller) {
    if (!(await peek())) closeReadable(controller)
  }

  /** @type {UnderlyingByteSource} */
  const source = {
    type: /** @type {'bytes'} */ (type && BYTE_STREAM),
    start(controller) {
      closed
        .then(() => {
          sessionClosed = true
          return closeIfEmpty(controller)
        })
        .catch((error) => controller.error(error))
    },
    async pull(controller) {
      const value = await peek()
      if (!value) return closed.then(() => closeReadable(controller))
      upcoming = undefined
      if (value.length > (controller.byobRequest?.view?.byteLength ?? Infinity)) {
        throw new RangeError(`The buffer is too small for a datagram of ${value.length} bytes.`)
      }
      controller.enqueue(value)
      if (sessionClosed) await closeIfEmpty(controller)
    }
  }
  return new ReadableStream(source, { highWaterMark: 0 })
}
