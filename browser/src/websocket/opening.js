// Opening the WebSocket.

/** Browsers do not tell a page why a WebSocket could not connect. */
export const cannotConnect = (/** @type {URL} */ url) =>
  'The WebSocket could not connect. The server refused it or cannot be reached, ' +
  `or the page's Content-Security-Policy does not allow wss://${url.host}.`

/** @type {(url: URL, offers: string[]) => WebSocket} */
export function openSocket(url, offers) {
  try {
    return new WebSocket(url.href.replace('https', 'wss'), offers)
  } catch (error) {
    // Firefox throws this when a Content-Security-Policy forbids the socket.
    const blocked = Object(error).name === 'NS_ERROR_CONTENT_BLOCKED'
    throw blocked ? new Error(cannotConnect(url)) : error
  }
}
