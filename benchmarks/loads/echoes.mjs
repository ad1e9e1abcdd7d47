// The echo load, for Node and for pages.
const NOISE = new Uint8Array(1 << 21)
for (let at = 0; at < NOISE.length; at += 65536) {
  crypto.getRandomValues(NOISE.subarray(at, at + 65536))
}

/** Keeps a number of messages in flight, and checks each byte as it returns. */
export class Echoes {
  #waiting = []
  #offset = 0
  #count = 0
  #run
  #error

  /** Whoever opens the connection sets `send`. */
  constructor(size, inFlight) {
    Object.assign(this, { size, inFlight })
  }

  async useStreamOf(session) {
    const { readable, writable } = await session.createBidirectionalStream()
    const [reader, writer] = [readable.getReader(), writable.getWriter()]
    const fail = (error) => this.#fail(error)
    const read = async () => {
      for (let next; !(next = await reader.read()).done; ) this.receive(next.value)
      throw new Error('the stream ended')
    }
    this.send = (bytes) => writer.write(bytes).catch(fail)
    read().catch(fail)
  }

  /** Each message's latency, in seconds. */
  run(seconds) {
    return new Promise((resolve, reject) => {
      if (this.#error) return reject(this.#error)
      this.#run = { resolve, reject, latencies: [], until: performance.now() + 1000 * seconds }
      this.#refill()
    })
  }

  #fail(error) {
    this.#error ??= error
    this.#run?.reject(error)
  }

  #refill() {
    const sentAt = performance.now()
    while (this.#waiting.length < this.inFlight && sentAt < this.#run.until) {
      const start = (++this.#count * 61) % (1 << 20)
      this.#waiting.push({ start, sentAt })
      this.send(NOISE.slice(start, start + this.size))
    }
    if (!this.#waiting.length) this.#run.resolve(this.#run.latencies)
  }

  receive(bytes) {
    for (let at = 0; at < bytes.length; ) {
      if (!this.#waiting.length) return this.#fail(new Error('more came back than was sent'))
      const { start, sentAt } = this.#waiting[0]
      const length = Math.min(bytes.length - at, this.size - this.#offset)
      for (let from = start + this.#offset, end = at + length; at < end; ) {
        if (bytes[at++] !== NOISE[from++]) {
          return this.#fail(new Error('the echo differs from what was sent'))
        }
      }
      this.#offset = (this.#offset + length) % this.size
      if (!this.#offset) {
        this.#waiting.shift()
        this.#run.latencies.push((performance.now() - sentAt) / 1000)
      }
    }
    this.#refill()
  }
}

export const pinned = (hash) => ({
  serverCertificateHashes: [
    { algorithm: 'sha-256', value: Uint8Array.from(hash.match(/../g), (x) => parseInt(x, 16)) }
  ]
})
