// Sizes, counts and delays.

const KIB = 1024
const MIB = 1024 * KIB
/** Unread bytes on a stream, and in a session. */
export const STREAM_WINDOW = 2 * MIB
export const SESSION_WINDOW = 32 * MIB
/** Streams of each kind that the server may have open, unless the page anticipates more. */
export const MAX_STREAMS = 100
/** Unsent bytes on a stream at which its writer waits. Also the size of a full message. */
export const WRITE_BUFFER = 64 * KIB
/** Bytes that a stream sends before the next has its turn. */
export const TURN_SIZE = 16 * KIB
/** Bytes that may be on their way to the server, with no receipt yet. */
export const MIN_SEND_WINDOW = 16 * KIB
export const FIRST_SEND_WINDOW = 32 * KIB
export const MAX_SEND_WINDOW = 16 * MIB
/** The most bytes between two requests for a receipt. More requests would slow a fast link. */
export const RECEIPT_SPACING = 512 * KIB
/** Without receipts, the WebSocket's `bufferedAmount` at which streams and datagrams wait. */
export const SOCKET_BUFFER = 512 * KIB
export const MAX_DATAGRAM_SIZE = 65535
/** Datagrams, and their bytes, in each queue. */
export const DATAGRAM_COUNT = 1024
export const DATAGRAM_BUFFER = 1 * MIB
export const MAX_REASON = 1024
export const MAX_CODE = 2 ** 32 - 1

// In milliseconds.
export const FALLBACK_DELAY = 300
/**
 * For the answer to a WebSocket's handshake: a little over the server's default acceptTimeout.
 * Chromium by itself waits 4 minutes.
 */
export const HANDSHAKE_TIMEOUT = 35_000
/** How much longer Firefox's own transport may try, once the WebSocket has failed. */
export const NATIVE_GRACE = 4000
export const FIRST_CREDIT_TIMEOUT = 10_000
/** A WebSocket is dead after this many silent intervals, which takes 15 to 18 s. */
export const MAX_SILENT_INTERVALS = 5
export const LIVENESS_INTERVAL = 3000
/** How long a page that is being left is held up, so that its WebSockets can send their closes. */
export const LEAVING_DELAY = 30
export const CLOSE_TIMEOUT = 1000
/** How long bytes should queue on their way to the server. An urgent write waits behind them. */
export const QUEUE_DELAY = 100
/** How long a page may write datagrams faster than they leave, before the oldest are dropped. */
export const DATAGRAM_OVERRUN = 1000
/** A WebSocket has no event for a fall in `bufferedAmount`. */
export const POLL_INTERVAL = 4

/** @type {(value: number, least: number, most: number) => number} */
export const clamp = (value, least, most) => Math.min(Math.max(value, least), most)
