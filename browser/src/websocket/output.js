// Deciding what goes into the WebSocket next.

import { ByteQueue, encodeText } from '../bytes.js'
import { MAX_REASON, TURN_SIZE, WRITE_BUFFER, clamp } from '../limits.js'
import { CLOSE_SESSION, NO_BYTES, encodeVarint } from './capsules.js'
import { SendCredit } from './credit.js'
import { Receipts } from './receipts.js'
import { SocketBuffer } from './socket-buffer.js'

/** @import * as api from '../../webtransport.js' */
/** @import { Bytes } from '../bytes.js' */
/** @import { CloseInfo } from '../carrier.js' */

/**
 * A stream, or a queue of datagrams, that wants its turn.
 *
 * @typedef {object} Sender
 * @property {api.WebTransportDatagramsWritable} writable It has the group and order.
 * @property {'blocked' | 'idle' | 'ready'} demand
 * @property {(output: Output, most: number) => void} produce It makes about `most` bytes of capsules.
 */

/**
 * What tells how far our bytes have got.
 *
 * @typedef {object} Gauge
 * @property {number} room How large a message the socket should be given now.
 * @property {() => Promise<void>} request Resolves when the capsules made so far have gone.
 */

/** Gathers capsules into messages, as `sendOrder`, credit and the link allow. */
export class Output {
  credit = new SendCredit()
  receipts = new Receipts(this)
  bytesSent = 0
  #socket
  #message = new ByteQueue()
  /** @type {Set<Sender>} The one that has waited longest is first. */
  #senders = new Set()
  /** @type {WeakMap<object, number>} */
  #lastTurnOfGroup = new WeakMap()
  #turn = 0
  /** @type {'due' | 'ended' | 'idle'} */
  #state = 'idle'
  // A task, so that writers refill between messages; not a timer, which hidden pages slow down.
  #tasks = new MessageChannel()
  #socketBuffer

  /** @param {WebSocket} socket */
  constructor(socket) {
    this.#socket = socket
    this.#socketBuffer = new SocketBuffer(socket, this)
    this.#tasks.port1.onmessage = () => this.#flush()
  }

  /** How many bytes of capsules have been made, whether or not they have been sent. */
  get position() {
    return this.bytesSent + this.#message.size
  }

  /** @returns {Gauge} */
  get #gauge() {
    return this.receipts.supported ? this.receipts : this.#socketBuffer
  }

  /** Resolves when the capsules made so far have gone, and rejects if the session ends first. */
  delivered() {
    return this.#gauge.request()
  }

  /** @type {(type: number, values: number[], data?: Bytes) => void} */
  capsule(type, values, data = NO_BYTES) {
    if (this.#state === 'ended') return
    const fields = values.flatMap(encodeVarint)
    const header = [type, fields.length + data.length].flatMap(encodeVarint)
    this.#message.push(Uint8Array.of(...header, ...fields))
    this.#message.push(data)
    this.wake()
  }

  /** @param {Sender} sender */
  schedule(sender) {
    this.#senders.add(sender)
    this.wake()
  }

  /**
   * A sender that was idle goes ahead of its equals, since datagrams spoil as they wait.
   *
   * @param {Sender} sender
   */
  scheduleFirst(sender) {
    if (!this.#senders.has(sender)) this.#senders = new Set([sender, ...this.#senders])
    this.wake()
  }

  wake() {
    if (this.#state !== 'idle') return
    this.#state = 'due'
    this.#tasks.port2.postMessage(null)
  }

  /**
   * Sends what credit allows and then the close, at once: the page may be going away.
   *
   * @param {CloseInfo} info
   */
  sendClose({ closeCode, reason }) {
    this.#fill(Infinity)
    const body = Uint8Array.of(0, 0, 0, 0, ...encodeText(reason, MAX_REASON))
    new DataView(body.buffer).setUint32(0, closeCode)
    this.capsule(CLOSE_SESSION, [], body)
    this.#send()
  }

  /** @param {Error} error */
  end(error) {
    this.#state = 'ended'
    this.#senders.clear()
    this.#tasks.port1.close()
    this.receipts.end(error)
    this.#socketBuffer.end(error)
  }

  #flush() {
    if (this.#state === 'ended') return
    this.#fill(this.#gauge.room)
    this.receipts.requestIfDue()
    this.#send()
    this.#state = 'idle'
    const more = Boolean(this.#next())
    if (more && this.#gauge.room > 0) this.wake()
    // A receipt wakes us when it makes room. Without receipts, we have to keep looking.
    if (!this.receipts.supported) this.#socketBuffer.watch(more)
  }

  /** @param {number} size */
  #fill(size) {
    for (let sender; this.#message.size < size && (sender = this.#next());) {
      this.#senders.delete(sender)
      this.#senders.add(sender)
      this.#lastTurnOfGroup.set(sender.writable.sendGroup ?? this, ++this.#turn)
      // A sender that is alone need not take turns, and fewer capsules cost the server less.
      const most = this.#senders.size > 1 ? TURN_SIZE : WRITE_BUFFER
      sender.produce(this, Math.min(clamp(size - this.#message.size, TURN_SIZE, most), size))
    }
  }

  /** Groups take turns. Within one, the highest `sendOrder` goes first, and equals take turns. */
  #next() {
    let best = null
    for (const sender of this.#senders) {
      if (sender.demand === 'idle') this.#senders.delete(sender)
      if (sender.demand !== 'ready') continue
      const { sendGroup, sendOrder } = sender.writable
      const turn = this.#lastTurnOfGroup.get(sendGroup ?? this) ?? 0
      if (!best || turn < best.turn || (turn === best.turn && sendOrder > best.sendOrder)) {
        best = { sender, turn, sendOrder }
      }
    }
    return best?.sender
  }

  #send() {
    if (!this.#message.size || this.#socket.readyState !== WebSocket.OPEN) return
    this.bytesSent += this.#message.size
    this.#socketBuffer.sent(this.#message.size)
    this.#socket.send(this.#message.take())
  }
}
