import { WebTransport } from '/webtransport.js'
import { decode, echo, encode } from './tools.js'

onmessage = async ({ data: options }) => {
  try {
    const session = new WebTransport('/session', options)
    const reply = decode(await echo(session, encode('from a worker')))
    postMessage([reply, session.carrier])
    session.close()
  } catch (error) {
    postMessage(`${error}`)
  }
}
