// How scripts/build-module joins src/ into the one file that the server serves.

const banner = `// WebTransport for pages and workers on any network:
//
//     import { WebTransport } from '/webtransport.js'
//
// It tries the browser's own transport, and carries the session over a WebSocket if that fails
// or is slow.
//
// This file is built from browser/src by scripts/build-module. Do not edit it.
`

/** Comments that import types name files which do not exist beside the built one. */
const dropTypeImports = {
  name: 'drop-type-imports',
  transform: (code) => code.replace(/^\/\*\* @import .*\n/gm, '')
}

export default {
  input: 'src/index.js',
  plugins: [dropTypeImports],
  output: { format: 'es', banner },
  // A missing import or a circle of imports is only a warning, unless we make it more.
  onwarn(warning) {
    throw new Error(warning.message)
  }
}
