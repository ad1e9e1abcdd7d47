// Tools for waiting on promises.

export const ignore = () => {}

/**
 * A promise with its controls. Nobody has to handle its rejection.
 *
 * @template [T=void]
 */
export class Deferred {
  /** @type {(value: T) => void} */
  resolve = ignore
  /** @type {(error: unknown) => void} */
  reject = ignore
  /** @type {Promise<T>} */
  promise = new Promise((resolve, reject) => Object.assign(this, { resolve, reject }))

  constructor() {
    this.promise.catch(ignore)
  }
}

/** Wakes whoever waits for something to change. */
export class Condition {
  /** @type {Deferred | null} */
  #next = null

  /** @param {() => unknown} holds */
  async until(holds) {
    while (!holds()) await (this.#next ??= new Deferred()).promise
  }

  notify() {
    this.#next?.resolve()
    this.#next = null
  }
}
