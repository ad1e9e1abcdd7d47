// Telling browser engines apart, for faults that no test of a feature can find.

const userAgent = () => globalThis.navigator?.userAgent ?? ''

/**
 * Safari, and every browser on iOS. Chromium's user agent also says AppleWebKit. Some iOS browsers
 * borrow that user agent for desktop sites, and then only `vendor` tells them apart.
 */
export function isWebKit() {
  if (globalThis.navigator?.vendor?.startsWith('Apple')) return true
  if (/iPhone|iPad|iPod/.test(userAgent())) return true
  return /AppleWebKit\//.test(userAgent()) && !/Chrom(e|ium)\//.test(userAgent())
}

export const isFirefox = () => /Firefox\//.test(userAgent())
