// What the pages' tests share.

export const encode = (text) => new TextEncoder().encode(text)
export const decode = (bytes) => new TextDecoder().decode(bytes)
export const whole = (readable) => new Response(readable).arrayBuffer()
export const text = async (readable) => decode(await whole(readable))
export const failure = (promise) =>
  promise.then(
    () => 'no failure',
    (error) => error
  )

export async function next(readable) {
  const reader = readable.getReader()
  const { value } = await reader.read()
  reader.releaseLock()
  return value
}

export async function send(writable, bytes) {
  const writer = writable.getWriter()
  for (let at = 0; at < bytes.length; at += 65536) await writer.write(bytes.slice(at, at + 65536))
  await writer.close()
}

export async function echo(session, bytes) {
  const { readable, writable } = await session.createBidirectionalStream({
    waitUntilAvailable: true
  })
  return (await Promise.all([whole(readable), send(writable, bytes)]))[0]
}

/** Whether so many random bytes come back unchanged. */
export async function echoesBytes(session, size) {
  const digest = async (bytes) =>
    new Uint8Array(await crypto.subtle.digest('SHA-256', bytes)).join()
  const bytes = new Uint8Array(size)
  for (let at = 0; at < size; at += 65536) crypto.getRandomValues(bytes.subarray(at, at + 65536))
  return (await digest(await echo(session, bytes))) === (await digest(bytes))
}

/** How many of so many streams come back right, with `width` open at a time. */
export async function echoedStreams(session, count, width) {
  let begun = 0
  let right = 0
  const work = async () => {
    while (begun < count) {
      const message = `stream ${begun++}`
      if (decode(await echo(session, encode(message))) === message) right++
    }
  }
  await Promise.all(Array.from({ length: width }, work))
  return right
}
