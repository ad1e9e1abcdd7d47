// Ending sessions when the user leaves the page, after the page's own `pagehide` listeners.

import { LEAVING_DELAY } from './limits.js'

/**
 * Ends a session, and says whether it used a WebSocket.
 *
 * @typedef {() => boolean} Ending
 */

/** @type {Set<Ending>} */
const endings = new Set()
/** These events come just before `pagehide`, in time to get behind the page's listeners. */
const WARNINGS = ['beforeunload', 'pageswap', 'visibilitychange']

function leave() {
  const usedWebSocket = [...endings].map((end) => end())
  endings.clear()
  stopListening()
  if (usedWebSocket.includes(true)) waitForSending()
}

/**
 * Chromium sends from another process, and drops what a WebSocket still holds when its page is
 * gone. Nothing asynchronous can keep the page, so this has to block.
 */
function waitForSending() {
  const deadline = performance.now() + LEAVING_DELAY
  // The count ends the loop in a page whose tests have stopped the clock.
  for (let turns = 0; turns < 10_000_000; turns++) {
    if (performance.now() >= deadline) return
  }
}

/** Listeners run in the order in which they were added. */
function listenLast() {
  removeEventListener('pagehide', leave)
  addEventListener('pagehide', leave)
}

function stopListening() {
  removeEventListener('pagehide', leave)
  for (const type of WARNINGS) removeEventListener(type, listenLast, true)
}

/**
 * Returns a function that cancels the call. A worker has no page, so it is never called there.
 *
 * @type {(end: Ending) => () => void}
 */
export function whenPageIsLeft(end) {
  if (!globalThis.document) return () => {}
  endings.add(end)
  listenLast()
  for (const type of WARNINGS) addEventListener(type, listenLast, true)
  return () => {
    // If the page's own listener has just closed the session, that close needs the wait too.
    if (globalThis.event?.type === 'pagehide') return
    endings.delete(end)
    if (!endings.size) stopListening()
  }
}
