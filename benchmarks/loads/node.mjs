// The client of @fails-components/webtransport as the load, with the windows of ../peers/node.mjs.
import { createInterface } from 'node:readline'
import { Echoes, pinned } from './echoes.mjs'

// Standard output is for answers alone, and the package complains there that it has no HTTP/3.
const answer = console.log
console.log = () => {}
const { WebTransport } = await import(
  '../../tests/interop/drivers/node_modules/@fails-components/webtransport/lib/index.node.js'
)

let session, echoes
const commands = {
  async start({ port, hash, size, inFlight }) {
    session = new WebTransport(`https://127.0.0.1:${port}/echo`, {
      ...pinned(hash),
      forceReliable: true,
      initialStreamFlowControlWindow: 6 << 20,
      initialSessionFlowControlWindow: 15 << 20
    })
    session.closed.catch(() => {})
    await session.ready
    echoes = new Echoes(size, inFlight)
    await echoes.useStreamOf(session)
  },
  run: ({ seconds }) => echoes.run(seconds),
  stop: () => session.close()
}

for await (const line of createInterface({ input: process.stdin })) {
  const [name, fields] = JSON.parse(line)
  answer(JSON.stringify((await commands[name](fields)) ?? null))
}
process.exit(0)
