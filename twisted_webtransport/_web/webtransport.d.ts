// This file is copied from browser/ by scripts/build-module. Do not edit it.
// The types of webtransport.js. What is not marked as an addition follows the W3C interface.

/** `Uint8Array<ArrayBuffer>`, written so that TypeScript 5.6 can read it too. */
type Bytes = ReturnType<Uint8Array['slice']>

// Without this, a declaration file exports even what is not marked `export`.
export {}

export interface WebTransportOptions {
  allowPooling?: boolean
  anticipatedConcurrentIncomingBidirectionalStreams?: number | null
  anticipatedConcurrentIncomingUnidirectionalStreams?: number | null
  congestionControl?: 'default' | 'low-latency' | 'throughput'
  datagramsReadableType?: 'bytes'
  /** Only the native transport can send these. */
  headers?: HeadersInit
  protocols?: string[]
  /** Forbids the WebSocket. */
  requireUnreliable?: boolean
  /** Forbids the WebSocket, which cannot check a hash, unless `allowUnpinnedFallback` is set. */
  serverCertificateHashes?: WebTransportHash[]
  /** An addition: let the WebSocket trust whatever certificate the browser does, hashes or not. */
  allowUnpinnedFallback?: boolean
  /** An addition: milliseconds for which the native transport tries alone. 300 unless set. */
  fallbackDelay?: number
  /** An addition: use only this carrier. With `'auto'`, the default, the module chooses. */
  carrier?: 'auto' | 'native' | 'websocket'
}

export interface WebTransportCloseInfo {
  closeCode?: number
  reason?: string
}

export interface WebTransportSendOptions {
  sendGroup?: WebTransportSendGroup | null
  sendOrder?: number
}

export interface WebTransportSendStreamOptions extends WebTransportSendOptions {
  /** On a WebSocket, opening a stream waits for the server's leave unless this is `false`. */
  waitUntilAvailable?: boolean
}

export interface WebTransportSendStreamStats {
  bytesWritten: number
  bytesSent: number
  bytesAcknowledged: number
}

export interface WebTransportDatagramStats {
  droppedIncoming: number
  expiredIncoming: number
  expiredOutgoing: number
  lostOutgoing: number
}

/** A native transport may report more. */
export interface WebTransportConnectionStats {
  bytesSent?: number
  bytesReceived?: number
  packetsSent?: number
  packetsReceived?: number
  packetsLost?: number
  minRtt?: number
  smoothedRtt?: number
  rttVariation?: number
  atSendCapacity?: boolean
  estimatedSendRate?: number | null
  datagrams: WebTransportDatagramStats
}

export interface WebTransportSendGroup {
  getStats(): Promise<WebTransportSendStreamStats>
}

export interface WebTransportDatagramsWritable extends WritableStream<
  ArrayBuffer | ArrayBufferView
> {
  sendGroup: WebTransportSendGroup | null
  sendOrder: number
}

export interface WebTransportSendStream extends WebTransportDatagramsWritable {
  getStats(): Promise<WebTransportSendStreamStats>
}

export interface WebTransportReceiveStream extends ReadableStream<Bytes> {
  getStats(): Promise<{ bytesReceived: number; bytesRead: number }>
}

export interface WebTransportBidirectionalStream {
  readonly readable: WebTransportReceiveStream
  readonly writable: WebTransportSendStream
}

export interface WebTransportDatagramDuplexStream {
  readonly readable: ReadableStream<Bytes>
  readonly maxDatagramSize: number
  incomingMaxAge: number | null
  outgoingMaxAge: number | null
  incomingMaxBufferedDatagrams: number
  outgoingMaxBufferedDatagrams: number
  createWritable(options?: WebTransportSendOptions): WebTransportDatagramsWritable
  /** From earlier versions of the interface, as are the next two. */
  readonly writable: WebTransportDatagramsWritable
  incomingHighWaterMark: number
  outgoingHighWaterMark: number
}

export interface WebTransportErrorOptions {
  source?: 'session' | 'stream'
  streamErrorCode?: number | null
}

/** `instanceof` holds for the browser's own errors too, and the browser's class accepts these. */
export class WebTransportError extends DOMException {
  constructor(message?: string, options?: WebTransportErrorOptions)
  /** From earlier versions of the interface. */
  constructor(init: WebTransportErrorOptions & { message?: string })
  readonly source: 'session' | 'stream'
  readonly streamErrorCode: number | null
}

export class WebTransport {
  static readonly supportsReliableOnly: boolean
  constructor(url: string | URL, options?: WebTransportOptions)
  readonly ready: Promise<undefined>
  readonly draining: Promise<void>
  readonly closed: Promise<Required<WebTransportCloseInfo>>
  readonly protocol: string
  readonly reliability: 'pending' | 'reliable-only' | 'supports-unreliable'
  /** An addition. `reliability` cannot tell a WebSocket from native HTTP/2. */
  readonly carrier: 'native' | 'pending' | 'websocket'
  readonly congestionControl: 'default' | 'low-latency' | 'throughput'
  /** Always null on a WebSocket. */
  readonly responseHeaders: Headers | null
  /** Setting these does not change the limits of a carrier that has started. */
  anticipatedConcurrentIncomingBidirectionalStreams: number | null
  anticipatedConcurrentIncomingUnidirectionalStreams: number | null
  readonly datagrams: WebTransportDatagramDuplexStream
  readonly incomingBidirectionalStreams: ReadableStream<WebTransportBidirectionalStream>
  readonly incomingUnidirectionalStreams: ReadableStream<WebTransportReceiveStream>
  createBidirectionalStream(
    options?: WebTransportSendStreamOptions
  ): Promise<WebTransportBidirectionalStream>
  createUnidirectionalStream(
    options?: WebTransportSendStreamOptions
  ): Promise<WebTransportSendStream>
  createSendGroup(): WebTransportSendGroup
  getStats(): Promise<WebTransportConnectionStats>
  /** A WebSocket rejects this with NotSupportedError. */
  exportKeyingMaterial(
    label: BufferSource,
    context: BufferSource,
    outputLength: number
  ): Promise<Uint8Array>
  close(closeInfo?: WebTransportCloseInfo): void
}

/** Where one attempt goes. Options given here override those of the `ReconnectingSession`. */
type Target = string | URL | (WebTransportOptions & { url: string | URL })

export interface ReconnectingSessionOptions extends WebTransportOptions {
  /** Gets each session once it is ready. If this throws or rejects, the session is replaced. */
  onOpen?: (session: WebTransport) => unknown
  /** Called when a session ends or an attempt fails, if that leaves the page with no session. */
  onDisconnect?: (error: Error) => unknown
  /** Gets a drained session once another has opened. It is closed when this has finished. */
  onReplaced?: (session: WebTransport) => unknown
  /** The milliseconds to wait before a retry. Retries are counted from 1. */
  retryDelay?: (retry: number) => number
}

/**
 * An addition: opens a session, and opens another whenever that one fails, ends or drains.
 * It replays nothing: what was on its way when a session ended may be lost.
 */
export class ReconnectingSession {
  /** A function is called for each attempt. Its `signal` aborts if the attempt is given up. */
  constructor(
    url: string | URL | ((attempt: { signal: AbortSignal }) => Target | PromiseLike<Target>),
    options?: ReconnectingSessionOptions
  )
  /** The open session, or null while there is none. */
  readonly session: WebTransport | null
  /** Closes the session, and stops for good. */
  close(closeInfo?: WebTransportCloseInfo): void
}
