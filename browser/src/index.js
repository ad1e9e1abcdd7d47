// What the module exports. Each name is declared in ../webtransport.d.ts.

export { WebTransportError } from './errors.js'
export { ReconnectingSession } from './reconnect.js'
export { WebTransport } from './transport.js'
