// ReconnectingSession under Node, with a fake clock and a scripted browser transport.

import assert from 'node:assert/strict'
import { afterEach, beforeEach, mock, test } from 'node:test'

const ADDRESS = 'https://localhost/room'
let natives, timers, now, link, events

/** Stands for the browser's own WebTransport. */
class Native {
  datagrams = { readable: new ReadableStream() }

  constructor(url, options) {
    Object.assign(this, { url, options })
    this.ready = new Promise((accept, refuse) => Object.assign(this, { accept, refuse }))
    this.closed = new Promise((end, fail) => Object.assign(this, { end, fail }))
    this.draining = new Promise((drain) => Object.assign(this, { drain }))
    natives.push(this)
  }

  close(info) {
    this.closedWith ??= info
    this.end(info)
  }
}

const page = new EventTarget()
globalThis.WebTransport = Native
globalThis.addEventListener = page.addEventListener.bind(page)
globalThis.removeEventListener = page.removeEventListener.bind(page)
globalThis.document = new EventTarget()
const { ReconnectingSession } = await import('../../browser/src/index.js')

const settle = () => new Promise(setImmediate)

async function advance(milliseconds = 0) {
  await settle()
  now += milliseconds
  for (const timer of timers) if (timer.at <= now && timers.delete(timer)) timer.run()
  await settle()
}

async function start(url = ADDRESS, options = {}) {
  link = new ReconnectingSession(url, {
    requireUnreliable: true,
    onOpen: () => events.push('open'),
    onDisconnect: (error) => events.push(error.message),
    ...options
  })
  await advance()
}

/** Does something to the newest transport. */
async function latest(action, value) {
  natives.at(-1)[action](value)
  await settle()
}

async function assertRetriesAfter(milliseconds) {
  const before = natives.length
  await advance(milliseconds - 1)
  assert.equal(natives.length, before)
  await advance(1)
  assert.equal(natives.length, before + 1)
}

async function fire(target, type, fields) {
  target.dispatchEvent(Object.assign(new Event(type), fields))
  await settle()
}

beforeEach(() => {
  natives = []
  events = []
  timers = new Set()
  now = 0
  mock.method(Math, 'random', () => 0.5)
  mock.method(performance, 'now', () => now)
  mock.method(globalThis, 'clearTimeout', (timer) => timers.delete(timer))
  mock.method(globalThis, 'setTimeout', (run, delay = 0) => {
    const timer = { run, at: now + delay }
    timers.add(timer)
    return timer
  })
})

afterEach(async () => {
  link?.close()
  await settle()
  mock.restoreAll()
})

test('the wait is a random part of a limit that doubles to 30 s', async () => {
  await start()
  for (const wait of [500, 1000, 2000, 4000, 8000, 15_000, 15_000]) {
    await latest('refuse', new Error('no'))
    await assertRetriesAfter(wait)
  }
  mock.method(Math, 'random', () => 0.25)
  await latest('refuse', new Error('no'))
  await assertRetriesAfter(7500)
  assert.equal(events.length, 8)
})

test('only a session that lasts resets the back-off', async () => {
  await start()
  for (const [age, wait] of [[0, 500], [9999, 1000], [10_000, 500]]) {
    await latest('accept')
    await advance(age)
    await latest('end', { closeCode: 7, reason: 'bye' })
    assert.equal(link.session, null)
    await assertRetriesAfter(wait)
  }
  assert.deepEqual(events.slice(0, 2), ['open', 'The session was closed with code 7: bye'])
})

test('each attempt asks for its URL and options, and outlives a failure to give them', async () => {
  const answers = [
    () => Promise.reject(new Error('no token')),
    () => undefined,
    () => `${ADDRESS}?1`,
    async () => ({ url: `${ADDRESS}?2`, protocols: ['new'] })
  ]
  await start(() => answers.shift()(), { protocols: ['old'], retryDelay: () => 1 })
  await advance(1)
  await advance(1)
  assert.deepEqual(events, ['no token', 'The function must return a URL, or an object with a url.'])
  await latest('refuse', new Error('no'))
  await advance(1)
  const asked = natives.map(({ url, options }) => `${url} ${options.protocols}`)
  assert.deepEqual(asked, [`${ADDRESS}?1 old`, `${ADDRESS}?2 new`])
})

test('an attempt that hangs is given up, and its late URL is not used', async () => {
  const calls = []
  await start(({ signal }) => new Promise((give) => calls.push({ signal, give })))
  await advance(30_000)
  assert.deepEqual(events, ['No session opened within 30 s.'])
  assert.ok(calls[0].signal.aborted)
  calls[0].give(ADDRESS)
  await advance(500)
  assert.deepEqual([calls.length, natives.length], [2, 0])
})

test('a drained session is kept until another opens and the page has finished', async () => {
  let finish
  const onReplaced = () => {
    events.push('replaced')
    return new Promise((resolve) => (finish = resolve))
  }
  await start(ADDRESS, { onReplaced })
  await latest('accept')
  const old = link.session
  await latest('drain')
  await assertRetriesAfter(500)
  await latest('refuse', new Error('no'))
  await assertRetriesAfter(1000)
  assert.equal(link.session, old)
  await latest('accept')
  assert.notEqual(link.session, old)
  assert.ok(!natives[0].closedWith)
  finish()
  await advance(60_000)
  assert.ok(natives[0].closedWith)
  assert.deepEqual([events, natives.length], [['open', 'open', 'replaced'], 3])
})

test('a drained session that ends does not disturb the attempt to replace it', async () => {
  await start()
  await latest('accept')
  await latest('drain')
  await advance(500)
  natives[0].fail(new Error('lost'))
  await settle()
  await latest('accept')
  await advance(60_000)
  assert.deepEqual([events, natives.length], [['open', 'lost', 'open'], 2])
})

test('it tries at once when the tab, the network or the page comes back', async () => {
  await start()
  await latest('refuse', new Error('no'))
  document.hidden = true
  await fire(document, 'visibilitychange')
  assert.equal(natives.length, 1)
  document.hidden = false
  await fire(document, 'visibilitychange')
  assert.equal(natives.length, 2)
  await fire(page, 'online')
  assert.ok(natives[1].closedWith)
  await latest('accept')
  await fire(page, 'online')
  await fire(document, 'visibilitychange')
  await fire(page, 'pageshow', { persisted: false })
  assert.equal(natives.length, 3)
  await fire(page, 'pageshow', { persisted: true })
  assert.equal(natives.length, 4)
})

test('a failure in onOpen replaces the session', async () => {
  await start(ADDRESS, { onOpen: () => Promise.reject(new Error('bug')) })
  await latest('accept')
  assert.deepEqual(events, ['bug'])
  assert.ok(natives[0].closedWith)
  await assertRetriesAfter(500)
})

test('a faulty retryDelay is reported, and the default is used', async () => {
  const logged = mock.method(console, 'error', () => {})
  await start(ADDRESS, { retryDelay: () => NaN })
  await latest('refuse', new Error('no'))
  await assertRetriesAfter(500)
  assert.match(logged.mock.calls[0].arguments[0].message, /retryDelay .* not NaN/)
})

for (const step of ['connecting', 'accept', 'refuse']) {
  test(`close stops everything after ${step}`, async () => {
    await start()
    if (step !== 'connecting') await latest(step, new Error('no'))
    events = []
    link.close({ closeCode: 5 })
    await fire(page, 'online')
    await fire(page, 'pageshow', { persisted: true })
    assert.deepEqual([events, natives.length, timers.size, link.session], [[], 1, 0, null])
    if (step === 'accept') assert.equal(natives[0].closedWith.closeCode, 5)
    if (step === 'connecting') assert.ok(natives[0].closedWith)
  })
}

for (const hook of ['onDisconnect', 'retryDelay']) {
  test(`${hook} may call close`, async () => {
    await start(ADDRESS, { [hook]: () => link.close() ?? 0 })
    await latest('refuse', new Error('no'))
    assert.deepEqual([events, timers.size], [[], 0])
  })
}

test('bad arguments are thrown at once', () => {
  assert.throws(() => new ReconnectingSession('http://localhost/'), { name: 'SyntaxError' })
  assert.throws(() => new ReconnectingSession(ADDRESS, { onOpen: 1 }), /onOpen must be a function/)
  assert.throws(() => new ReconnectingSession(ADDRESS, { fallbackDelay: -1 }), RangeError)
})
