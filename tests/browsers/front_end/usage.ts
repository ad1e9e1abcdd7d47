// Type-checked, never run. Names without `ours.` are lib.dom's, which differ between versions.

import * as ours from 'twisted-webtransport'

export function replaceTheBrowsersClasses() {
  globalThis.WebTransport = ours.WebTransport
  globalThis.WebTransportError = ours.WebTransportError
}

export async function passTheBrowsersOptions(
  options: WebTransportOptions,
  hashes: WebTransportHash[],
  streamOptions: WebTransportSendStreamOptions,
  errorOptions: WebTransportErrorOptions,
  closeInfo: WebTransportCloseInfo
) {
  new ours.WebTransport('/echo', { serverCertificateHashes: hashes })
  new ours.WebTransport('/echo', { ...options, fallbackDelay: 0 })
  new ours.WebTransportError('no', errorOptions)
  const session = new ours.WebTransport(new URL('https://localhost/'), options)
  await session.createBidirectionalStream(streamOptions)
  await session.createUnidirectionalStream(streamOptions)
  session.close(closeInfo)
}

export async function standInForTheBrowsersObjects(
  session: ours.WebTransport
): Promise<[WebTransport, WebTransportBidirectionalStream, WebTransportError]> {
  return [session, await session.createBidirectionalStream(), new ours.WebTransportError()]
}

/** Whatever can be read from the browser's object can be read from ours. */
type HasEveryMember<Ours, Theirs> = keyof Theirs extends keyof Ours ? true : false
type Stats<Session> = Session extends { getStats(): Promise<infer Found> } ? Found : {}
export const hasEveryStatistic: HasEveryMember<Stats<ours.WebTransport>, Stats<WebTransport>> = true
export const hasEveryOption: HasEveryMember<ours.WebTransportOptions, WebTransportOptions> = true

export async function moveBytes(session: ours.WebTransport, bytes: Uint8Array, view: DataView) {
  const { readable, writable } = await session.createBidirectionalStream()
  for (const each of [writable, session.datagrams.writable]) {
    const writer: WritableStreamDefaultWriter<Uint8Array> = each.getWriter()
    await writer.write(bytes)
    await each.getWriter().write(bytes)
    await each.getWriter().write(view)
    await each.getWriter().write(new ArrayBuffer(1))
  }
  await new TextEncoderStream().readable.pipeTo(writable)
  await readable.pipeTo(writable)
  await readable.getReader({ mode: 'byob' }).read(new Uint8Array(1))
  readable.pipeThrough(new TextDecoderStream())
  const { value } = await readable.getReader().read()
  // Newer versions refuse bytes here that might be in a SharedArrayBuffer.
  if (value) await crypto.subtle.digest('SHA-256', value)
}

export async function makeMistakes(session: ours.WebTransport) {
  // @ts-expect-error: there is no such option.
  new ours.WebTransport('/echo', { fallbackDealy: 0 })
  // @ts-expect-error: a stream takes bytes.
  await session.datagrams.writable.getWriter().write('text')
  // @ts-expect-error: a stream gives bytes.
  const text: string | undefined = (await session.datagrams.readable.getReader().read()).value
  return text
}

export function reconnect(options: WebTransportOptions): WebTransport | null {
  new ours.ReconnectingSession('/echo', options).close({ closeCode: 1 })
  // @ts-expect-error: the function must give a URL.
  new ours.ReconnectingSession(() => options)
  const link = new ours.ReconnectingSession(
    async ({ signal }) => ({ ...options, url: await (await fetch('/url', { signal })).text() }),
    { onOpen: (session) => session.closed, onDisconnect: (error) => error.message }
  )
  return link.session
}
