// What the WebTransport class needs of a carrier. This file has only types.

/** @import * as api from '../webtransport.js' */
/** @import { DatagramReceiver } from './datagrams/receiver.js' */
/** @import { DatagramSender } from './datagrams/sender.js' */

/** @typedef {Required<api.WebTransportCloseInfo>} CloseInfo */
/** @typedef {'bidirectional' | 'unidirectional'} Kind */

/**
 * One attempt at a session. It holds what arrives until it is asked, so the page sees nothing of
 * one that is not chosen.
 *
 * @typedef {object} Carrier
 * @property {'native' | 'websocket'} name
 * @property {Promise<void>} ready
 * @property {Promise<void>} draining
 * @property {Promise<CloseInfo>} closed
 * @property {Partial<api.WebTransport>} facts Its `protocol`, `reliability` and the like.
 * @property {number} maxDatagramSize
 * @property {DatagramReceiver} datagrams
 * @property {(sender: DatagramSender) => void} sendDatagrams
 * @property {(kind: Kind, options: api.WebTransportSendStreamOptions) => Promise<any>} openStream
 * @property {(kind: Kind) => Promise<any>} acceptStream Gives undefined after the last.
 * @property {() => api.WebTransportSendGroup} createSendGroup
 * @property {(group: api.WebTransportSendGroup | null) => unknown} [nativeGroup]
 * @property {() => Promise<Partial<api.WebTransportConnectionStats>>} getStats
 * @property {api.WebTransport['exportKeyingMaterial']} exportKeyingMaterial
 * @property {(info: CloseInfo) => void} close
 */

export {}
