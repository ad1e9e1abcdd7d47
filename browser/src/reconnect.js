// ReconnectingSession, which opens a new session whenever the last one ends or drains.

import { checkOptions, parseURL, readCloseInfo, readOptions } from './arguments.js'
import { sessionError } from './errors.js'
import { WebTransport } from './transport.js'
import { ignore } from './waiting.js'

/** @import * as api from '../webtransport.js' */

// These are in milliseconds.
const FIRST_RETRY_DELAY = 1000
const MAX_RETRY_DELAY = 30_000
const ATTEMPT_TIMEOUT = 30_000
/** Only a session that lasts this long resets the back-off, as a server may accept and then fail. */
const STABLE_SESSION_AGE = 10_000
/** `setTimeout` takes a longer delay as no delay. */
const MAX_TIMER_DELAY = 2 ** 31 - 1

/**
 * A random wait under a limit that doubles, so that a server's pages do not all return at once.
 *
 * @param {number} retry
 */
function backOff(retry) {
  return Math.random() * Math.min(FIRST_RETRY_DELAY * 2 ** (retry - 1), MAX_RETRY_DELAY)
}

/** @param {unknown} error */
const warn = (error) => console.warn('No WebTransport session:', error)

/**
 * Until it is closed, it is doing one of three things: making an attempt, waiting to make one, or
 * holding a session that needs no replacement. A draining session is held during the first two.
 *
 * @implements {api.ReconnectingSession}
 */
export class ReconnectingSession {
  #url
  #transportOptions
  #hooks
  /** @type {WebTransport | null} */
  #session = null
  #openedAt = 0
  /** @type {Set<WebTransport>} Replaced sessions that the page is still finishing with. */
  #replaced = new Set()
  /** @type {AbortController | undefined} The attempt under way. */
  #attempt
  /** @type {ReturnType<typeof setTimeout> | undefined} The wait for the next attempt. */
  #retryTimer
  #retries = 0
  #lifetime = new AbortController()

  /**
   * @param {ConstructorParameters<typeof api.ReconnectingSession>[0]} url
   * @param {api.ReconnectingSessionOptions} [options]
   */
  constructor(url, options) {
    const {
      onOpen = ignore,
      onDisconnect = warn,
      onReplaced = ignore,
      retryDelay = backOff,
      ...transportOptions
    } = options ?? {}
    this.#hooks = { onOpen, onDisconnect, onReplaced, retryDelay }
    // Check the arguments now, so that a mistake is thrown here and not retried for ever.
    for (const [name, hook] of Object.entries(this.#hooks)) {
      if (typeof hook !== 'function') throw new TypeError(`${name} must be a function.`)
    }
    this.#transportOptions = readOptions(transportOptions)
    checkOptions(this.#transportOptions)
    this.#url = typeof url === 'function' ? url : parseURL(`${url}`)
    this.#watchPage()
    // After a timer, so that the page's functions can refer to this object.
    this.#retryTimer = setTimeout(() => this.#connect())
  }

  get session() {
    return this.#session
  }

  /** @param {api.WebTransportCloseInfo} [closeInfo] */
  close(closeInfo) {
    const info = readCloseInfo(closeInfo)
    this.#lifetime.abort()
    this.#stopTrying()
    for (const session of [this.#session, ...this.#replaced]) session?.close(info)
    this.#session = null
    this.#replaced.clear()
  }

  /** Cuts the wait short when the network or the page comes back. */
  #watchPage() {
    const { signal } = this.#lifetime
    // An attempt that began without a network may hang, so it is begun again too.
    const online = () => {
      if (this.#attempt || this.#retryTimer) this.#connect()
    }
    const shown = () => {
      if (!document.hidden && this.#retryTimer) this.#connect()
    }
    // No session survives the back/forward cache, though `closed` may not have said so yet.
    const restored = (/** @type {PageTransitionEvent} */ event) => {
      if (!event.persisted) return
      if (this.#session) this.#lost(this.#session, sessionError('The page was left.'))
      if (!signal.aborted) this.#connect()
    }
    globalThis.addEventListener?.('online', online, { signal })
    globalThis.addEventListener?.('pageshow', restored, { signal })
    globalThis.document?.addEventListener('visibilitychange', shown, { signal })
  }

  /** Makes an attempt now, in place of any other. */
  async #connect() {
    this.#stopTrying()
    const attempt = (this.#attempt = new AbortController())
    const deadline = setTimeout(() => {
      this.#failed(sessionError(`No session opened within ${ATTEMPT_TIMEOUT / 1000} s.`))
    }, ATTEMPT_TIMEOUT)
    attempt.signal.addEventListener('abort', () => clearTimeout(deadline))
    let session
    try {
      session = await this.#open(attempt.signal)
    } catch (error) {
      if (!attempt.signal.aborted) this.#failed(error)
      return
    }
    if (attempt.signal.aborted) return
    clearTimeout(deadline)
    this.#attempt = undefined
    this.#adopt(session)
  }

  /** @param {AbortSignal} signal */
  async #open(signal) {
    const target = typeof this.#url === 'function' ? await this.#url({ signal }) : this.#url
    signal.throwIfAborted()
    const { url, ...options } =
      typeof target === 'string' || target instanceof URL ? { url: target } : { ...target }
    if (!url) throw new TypeError('The function must return a URL, or an object with a url.')
    const session = new WebTransport(url, { ...this.#transportOptions, ...options })
    signal.addEventListener('abort', () => session.close())
    await session.ready
    return session
  }

  /** @param {WebTransport} session */
  async #adopt(session) {
    if (this.#session) this.#retire(this.#session)
    this.#resetRetriesIfStable()
    this.#session = session
    this.#openedAt = performance.now()
    session.draining.then(() => this.#draining(session), ignore)
    session.closed.then(
      ({ closeCode, reason }) => {
        const detail = reason ? `: ${reason}` : '.'
        this.#lost(session, sessionError(`The session was closed with code ${closeCode}${detail}`))
      },
      (error) => this.#lost(session, error)
    )
    try {
      await this.#hooks.onOpen(session)
    } catch (error) {
      this.#lost(session, error)
    }
  }

  /**
   * Closes a replaced session once the page has finished with it.
   *
   * @param {WebTransport} session
   */
  async #retire(session) {
    this.#replaced.add(session)
    try {
      // Let `onOpen` run first, so that the page has moved to the new session.
      await undefined
      if (this.#replaced.has(session)) await this.#hooks.onReplaced(session)
    } finally {
      this.#replaced.delete(session)
      session.close()
    }
  }

  /** @param {WebTransport} session */
  #draining(session) {
    if (session !== this.#session) return
    this.#resetRetriesIfStable()
    this.#retryLater()
  }

  /** @param {unknown} error */
  #failed(error) {
    this.#retryLater()
    if (!this.#session) this.#disconnected(error)
  }

  /**
   * @param {WebTransport} session
   * @param {unknown} error
   */
  #lost(session, error) {
    if (session !== this.#session) return
    this.#resetRetriesIfStable()
    this.#session = null
    session.close()
    // After a drain, an attempt may be under way already.
    if (!this.#attempt) this.#retryLater()
    this.#disconnected(error)
  }

  /**
   * Tells the page. It is async so that an exception in the hook is reported, and stops nothing.
   *
   * @param {unknown} error
   */
  async #disconnected(error) {
    if (this.#lifetime.signal.aborted) return
    this.#hooks.onDisconnect(error instanceof Error ? error : new Error(String(error)))
  }

  #resetRetriesIfStable() {
    if (this.#session && performance.now() - this.#openedAt >= STABLE_SESSION_AGE) this.#retries = 0
  }

  #retryLater() {
    this.#stopTrying()
    const delay = Math.min(this.#delayBefore(++this.#retries), MAX_TIMER_DELAY)
    // The page's `retryDelay` may have called `close`.
    if (!this.#lifetime.signal.aborted) this.#retryTimer = setTimeout(() => this.#connect(), delay)
  }

  /** @param {number} retry */
  #delayBefore(retry) {
    try {
      const delay = this.#hooks.retryDelay(retry)
      if (typeof delay === 'number' && delay >= 0) return delay
      throw new RangeError(`retryDelay must return milliseconds, not ${delay}.`)
    } catch (error) {
      // A faulty hook must neither end the retries nor remove the wait between them.
      console.error(error)
      return backOff(retry)
    }
  }

  #stopTrying() {
    clearTimeout(this.#retryTimer)
    this.#retryTimer = undefined
    this.#attempt?.abort()
    this.#attempt = undefined
  }
}
