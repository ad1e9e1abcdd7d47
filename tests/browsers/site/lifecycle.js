// Opening and ending sessions. A `way` is the module's `carrier` option, or "own" for the control:
// the browser's own WebTransport.
import { WebTransport } from '/webtransport.js'
import { decode, echo, encode, whole } from './tools.js'

const realTimeout = setTimeout.bind(window)
const sleep = (delay) => new Promise((resolve) => realTimeout(resolve, delay))
const sessions = {}
let speed = 1

/** Makes the module's timers run so many times faster. */
export function hurry({ times }) {
  speed = times
  window.setTimeout = (action, delay = 0) => realTimeout(action, delay / times)
}

function connect({ url, way, hash, options }) {
  const value = Uint8Array.from(hash.match(/../g), (pair) => parseInt(pair, 16))
  const pinned = { serverCertificateHashes: [{ algorithm: 'sha-256', value }] }
  if (way === 'own') return new window.WebTransport(url, pinned)
  return new WebTransport(url, { ...pinned, allowUnpinnedFallback: true, carrier: way, ...options })
}

/** How a promise stands after so many of the module's seconds. */
function outcome(promise, seconds) {
  const settled = promise.then(
    () => 'resolved',
    (error) => `${error.name} from ${error.source}: ${error.message}`
  )
  return Promise.race([settled, sleep((1000 * seconds) / speed).then(() => 'pending')])
}

export async function open({ name = 'only', ...target }) {
  const session = (sessions[name] = connect(target))
  await session.ready
  return session.carrier ?? 'own'
}

// Leaving.

export function closeOnPagehide() {
  addEventListener('pagehide', () => sessions.only.close({ closeCode: 42, reason: 'left' }))
}

/** It happens after the driver's call has returned. */
export function leaveAndReturn() {
  window.restored = new Promise((resolve) => addEventListener('pageshow', resolve))
  realTimeout(() => location.assign('/back.html'), 50)
}

export async function afterReturn() {
  if (!window.restored) return 'reloaded'
  await window.restored
  return outcome(sessions.only.closed, 5)
}

/** Opens a session in a new tab, and leaves that page. */
export async function visit({ by, ownCode, ...target }) {
  const tab = (window.tab = window.open('/lifecycle.html'))
  await new Promise((resolve) => tab.addEventListener('load', resolve))
  const page = await tab.tests
  await page.open(target)
  if (ownCode) page.closeOnPagehide()
  if (by === 'link') tab.location.assign('/lifecycle.html?next')
  if (by === 'reload') tab.location.reload()
  if (by === 'close') tab.close()
}

// Bad networks.

export async function underPolicy({ policy, ...target }) {
  const meta = { httpEquiv: 'Content-Security-Policy', content: policy }
  document.head.append(Object.assign(document.createElement('meta'), meta))
  const ready = (way) => outcome(connect({ ...target, way }).ready, 10)
  return { own: await ready('own'), auto: await ready('auto'), websocket: await ready('websocket') }
}

/**
 * Watches every open session's `closed`, and the `ready` of each new attempt, all at once.
 * `patience` gives the seconds for some by name, and `seconds` is for the rest.
 */
export async function watch({ attempts, seconds, patience, hash }) {
  const watched = Object.entries(sessions).map(([name, { closed }]) => [name, closed])
  watched.push(['deadStream', (await sessions.dead.createUnidirectionalStream()).close()])
  for (const { name, ...target } of attempts)
    watched.push([name, connect({ ...target, hash }).ready])
  const outcomes = watched.map(async ([name, promise]) => [
    name,
    await outcome(promise, patience[name] ?? seconds)
  ])
  return Object.fromEntries(await Promise.all(outcomes))
}

export async function startTransfers() {
  const upload = await sessions.upload.createUnidirectionalStream()
  new Blob([new Uint8Array(2 ** 20)]).stream().pipeTo(upload).catch(String)
  const { value } = await sessions.download.incomingUnidirectionalStreams.getReader().read()
  whole(value).catch(String)
}

/** What a page finds when it wakes after an hour: the clocks are ahead of its timers. */
export function oversleep() {
  for (const clock of [Date, performance]) {
    const now = clock.now.bind(clock)
    clock.now = () => now() + 3_600_000
  }
}

export function closeStreams({ count }) {
  const work = async () => {
    for (let done = 0; done < count; done++) await echo(sessions.only, new Uint8Array(1000))
  }
  return outcome(work(), 20)
}

export const echoes = async ({ name }) => decode(await echo(sessions[name], encode('hello')))

// The choice of a carrier.

/** The carrier that a browser gets if it describes itself so. */
export async function carrierFor({ userAgent, vendor, options, ...target }) {
  const described = { userAgent: { value: userAgent }, vendor: { value: vendor } }
  for (const each of Object.values(described)) each.configurable = true
  Object.defineProperties(navigator, described)
  try {
    const session = connect({ ...target, options: { fallbackDelay: 30_000, ...options } })
    await session.ready
    session.close()
    return session.carrier
  } catch (error) {
    return error.message
  } finally {
    delete navigator.userAgent
    delete navigator.vendor
  }
}
