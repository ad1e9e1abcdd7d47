// An echo on @fails-components/webtransport, with windows as large as it grows them.
import { readFileSync } from 'node:fs'
import { Http2Server } from '../../tests/interop/drivers/node_modules/@fails-components/webtransport/lib/index.node.js'

const pem = readFileSync(process.argv[2], 'utf8')
const server = new Http2Server({
  port: 0,
  host: '127.0.0.1',
  secret: 'unused',
  cert: pem,
  privKey: pem,
  initialStreamFlowControlWindow: 6 << 20,
  initialSessionFlowControlWindow: 15 << 20
})
const sessions = server.sessionStream('/echo')
server.startServer()
await server.ready
console.log(`listening at :${server.address().port} `)

const ignore = () => {}
async function serve(session) {
  session.closed.catch(ignore)
  await session.ready
  session.datagrams.readable.pipeTo(session.datagrams.createWritable()).catch(ignore)
  for await (const stream of session.incomingBidirectionalStreams) {
    stream.readable.pipeTo(stream.writable).catch(ignore)
  }
}
for await (const session of sessions) serve(session).catch(ignore)
