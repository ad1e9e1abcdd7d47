// Copying, encoding and queueing bytes.

/** @typedef {Uint8Array<ArrayBuffer>} Bytes */

/** @param {unknown} chunk */
export function copyOf(chunk) {
  if (chunk instanceof ArrayBuffer) return new Uint8Array(chunk.slice(0))
  if (!ArrayBuffer.isView(chunk)) throw new TypeError('Write an ArrayBuffer or a view of one.')
  return new Uint8Array(chunk.buffer, chunk.byteOffset, chunk.byteLength).slice()
}

/** @type {(text: string, most: number) => Bytes} It cuts between characters. */
export function encodeText(text, most) {
  const bytes = new Uint8Array(most)
  return bytes.subarray(0, new TextEncoder().encodeInto(text, bytes).written)
}

export class ByteQueue {
  /** @type {Bytes[]} */
  #chunks = []
  size = 0

  /** @param {Bytes} chunk */
  push(chunk) {
    if (chunk.length) this.#chunks.push(chunk)
    this.size += chunk.length
  }

  /** Up to `most` bytes, in a buffer of their own. */
  take(most = Infinity) {
    const taken = new Uint8Array(Math.min(most, this.size))
    let emptied = 0
    for (let at = 0; at < taken.length;) {
      const chunk = this.#chunks[emptied]
      const size = Math.min(chunk.length, taken.length - at)
      taken.set(chunk.subarray(0, size), at)
      at += size
      if (size < chunk.length) this.#chunks[emptied] = chunk.subarray(size)
      else emptied++
    }
    this.#chunks.splice(0, emptied)
    this.size -= taken.length
    return taken
  }

  clear() {
    this.#chunks = []
    this.size = 0
  }
}
