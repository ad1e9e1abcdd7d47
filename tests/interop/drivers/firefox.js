// Runs with Firefox's own privileges, since pages cannot ask for HTTP/2.
const { NetUtil } = ChromeUtils.importESModule('resource://gre/modules/NetUtil.sys.mjs')
const main = Services.tm.mainThread
let events = []
let state = {}
// Firefox crashes if a live session's objects are collected.
const kept = []

const emit = (event, more) => events.push({ event, ...more })

function adopt(own, stream, handle, { readable, writable }) {
  own.streams.set(stream, { handle, unsent: [], out: writable && handle.outputStream })
  own.names.set(handle.streamId, stream)
  if (!readable) return
  const input = handle.inputStream
  const wait = () => input.asyncWait({ onInputStreamReady }, 0, 0, main)
  function onInputStreamReady() {
    try {
      const size = input.available()
      if (size) emit('data', { stream, data: btoa(NetUtil.readInputStreamToString(input, size)) })
      wait()
    } catch (error) {
      if (error.result === Cr.NS_BASE_STREAM_CLOSED) emit('fin', { stream })
    }
  }
  wait()
}

function listener(own) {
  let incoming = 0
  const arrived = (writable) => (handle) => {
    const stream = `in${incoming++}`
    emit('stream', { stream })
    adopt(own, stream, handle, { readable: true, writable })
  }
  const say = (event, more) => own === state && emit(event, more)
  // This version passes an nsresult, in which code 0 is error 200.
  const signal = (event) => (id, code) => say(event, { stream: own.names.get(id), code: (code & 0xffff) - 200 })
  return {
    QueryInterface: ChromeUtils.generateQI(['WebTransportSessionEventListener']),
    onSessionReady() {
      own.ready = true
      say('ready')
    },
    onSessionClosed: (cleanly, code, reason) => say(own.ready ? 'closed' : 'refused', { code, reason }),
    onDraining: () => say('draining'),
    onIncomingBidirectionalStreamAvailable: arrived(true),
    onIncomingUnidirectionalStreamAvailable: arrived(false),
    onStopSending: signal('stopped'),
    onResetReceived: signal('reset'),
    onDatagramReceived: (bytes) => say('datagram', { data: btoa(String.fromCharCode(...bytes)) }),
    onMaxDatagramSize() {},
    onOutgoingDatagramOutCome() {}
  }
}

const sendDatagram = (text) => state.transport.sendDatagram([...text].map((c) => c.charCodeAt(0)), 0, 0, 0)

const commands = {
  connect({ url }) {
    state = { transport: NetUtil.newWebTransport(), streams: new Map(), names: new Map() }
    state.listener = listener(state)
    kept.push(state)
    events = []
    state.transport.asyncConnect(
      NetUtil.newURI(url), true, [], Services.scriptSecurityManager.getSystemPrincipal(),
      Ci.nsILoadInfo.SEC_ALLOW_CROSS_ORIGIN_SEC_CONTEXT_IS_NULL, state.listener, Ci.nsIWebTransport.h2
    )
  },
  open({ stream, uni }) {
    const own = state
    const ready = (handle) => {
      adopt(own, stream, handle, { readable: !uni, writable: true })
      emit('opened', { stream })
    }
    own.transport[uni ? 'createOutgoingUnidirectionalStream' : 'createOutgoingBidirectionalStream']({
      QueryInterface: ChromeUtils.generateQI(['nsIWebTransportStreamCallback']),
      onBidirectionalStreamReady: ready,
      onUnidirectionalStreamReady: ready,
      onError: (code) => emit('error', { message: `open failed with ${code}` })
    })
  },
  write: ({ stream, data }) => state.streams.get(stream).unsent.push(atob(data)),
  finish: ({ stream }) => state.streams.get(stream).unsent.push(null),
  reset: ({ stream, code }) => state.streams.get(stream).handle.reset(code),
  stop: ({ stream, code }) => state.streams.get(stream).handle.sendStopSending(code),
  datagram: ({ data }) => sendDatagram(atob(data)),
  close: ({ code, reason }) => state.transport.closeSession(code, reason),
  drain: () => emit('error', { message: 'nsIWebTransport has no way to drain' })
}

function push({ handle, unsent, out }) {
  while (unsent.length) {
    if (unsent[0] === null) {
      out.close()
      handle.sendFin()
    } else {
      unsent[0] = unsent[0].slice(out.write(unsent[0], unsent[0].length))
      if (unsent[0]) return
    }
    unsent.shift()
  }
}

return (batch) => {
  for (const { op, ...fields } of batch) {
    try {
      commands[op](fields)
    } catch (error) {
      emit('error', { message: `${op}: ${error}` })
    }
  }
  if (state.ready) {
    try {
      // Stream data leaves Firefox only along with some other capsule. With an
      // incoming unidirectional stream, sending any capsule crashes it.
      if ([...state.streams.values()].some((each) => each.out)) sendDatagram('')
      for (const each of state.streams.values()) push(each)
    } catch {}
  }
  return events.splice(0)
}
