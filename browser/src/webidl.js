// Converting a page's values to the types of the W3C interface, by the rules of Web IDL.

/** @param {unknown} value */
const isObject = (value) => Object(value) === value

/** @type {(value: any) => number} Unlike `Number`, it refuses a BigInt. */
export const toNumber = (value) => +value

/** @type {(value: unknown) => number} */
export const toUnsignedLong = (value) => toNumber(value) >>> 0

/** @param {unknown} value */
export function toLongLong(value) {
  const number = toNumber(value)
  return Number.isFinite(number) ? Number(BigInt.asIntN(64, BigInt(Math.trunc(number)))) : 0
}

/** @type {(value: unknown, most: number) => number} The nearest whole number from 0 to `most`. */
export function toClamped(value, most) {
  const number = Math.min(Math.max(toNumber(value) || 0, 0), most)
  const isHalfway = number % 1 === 0.5
  // A tie goes to the even number.
  return isHalfway ? 2 * Math.round(number / 2) : Math.round(number)
}

/** @type {(value: unknown, name: string) => number} It refuses what is out of range. */
export function toUnsignedShort(value, name) {
  const number = Math.trunc(toNumber(value))
  if (number >= 0 && number <= 65535) return Math.abs(number)
  throw new TypeError(`${name} must be from 0 to 65535, not ${number}.`)
}

/** @type {(value: unknown) => string} Half of a surrogate pair becomes U+FFFD. */
export const toUSVString = (value) => `${value}`.replace(/\p{Surrogate}/gu, '\uFFFD')

/** @type {<T extends string>(value: unknown, name: string, choices: T[]) => T} */
export function toEnum(value, name, choices) {
  const text = `${value}`
  const choice = choices.find((each) => each === text)
  if (choice !== undefined) return choice
  throw new TypeError(`${name} must be one of ${choices.join(', ')}, not "${text}".`)
}

/** @type {(value: any, name: string) => unknown[]} */
export function toSequence(value, name) {
  if (isObject(value) && typeof value[Symbol.iterator] === 'function') return [...value]
  throw new TypeError(`${name} must be an array, or another iterable object.`)
}

/** @type {(value: any, name: string) => Record<string, any>} */
export function toDictionary(value, name) {
  if (value === undefined || value === null) return {}
  if (isObject(value)) return value
  throw new TypeError(`${name} must be an object.`)
}
