// Copying, encoding and queueing bytes.

/** @typedef {Uint8Array<ArrayBuffer>} Bytes */

/**
 * Unlike `instanceof`, it knows a buffer that another frame made.
 *
 * @param {unknown} value
 * @returns {value is ArrayBuffer}
 */
function isArrayBuffer(value) {
  try {
    // The getter throws for anything else.
    Reflect.get(ArrayBuffer.prototype, 'byteLength', value)
    return true
  } catch {
    return false
  }
}

/** @param {unknown} source */
export function copyOf(source, name = 'A chunk') {
  const isView = ArrayBuffer.isView(source)
  if (!isView && !isArrayBuffer(source)) {
    throw new TypeError(`${name} must be an ArrayBuffer or a view of one.`)
  }
  const buffer = isView ? source.buffer : source
  // A buffer that has been transferred counts as empty, and cannot be viewed.
  if (!buffer.byteLength) return new Uint8Array()
  return new Uint8Array(buffer, isView ? source.byteOffset : 0, source.byteLength).slice()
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
