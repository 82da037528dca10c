import { parseArgs } from 'node:util'

/** Each flag has a `read`, which turns its text into a value or throws, unless it is a switch. */
export function readFlags(flags) {
  const options = Object.entries(flags).map(([name, { read }]) => [
    name,
    { type: read ? 'string' : 'boolean' },
  ])
  let given
  try {
    given = parseArgs({ options: Object.fromEntries(options) }).values
  } catch (error) {
    const names = Object.keys(flags).map((name) => `--${name}`)
    refuse(`${error.message}\nThe flags are ${names.join(', ')}.`)
  }
  const values = {}
  for (const [name, flag] of Object.entries(flags)) {
    const text = given[name] ?? flag.default
    try {
      values[name] = flag.read && text !== undefined ? flag.read(text) : text
    } catch (error) {
      refuse(`--${name} takes ${error.message}, not "${text}".`)
    }
  }
  return values
}

export function refuse(message) {
  console.error(message)
  process.exit(2)
}

/** A `read` that takes the texts that pass `isValid`. */
export function accepting(description, isValid, convert = String) {
  return (text) => {
    if (isValid(text)) return convert(text)
    throw new TypeError(description)
  }
}

export const positive = accepting('a positive number', (text) => text > 0 && isFinite(text), Number)

export function wholeNumber(least) {
  const isValid = (text) => text !== '' && Number.isSafeInteger(Number(text)) && text >= least
  return accepting(`whole numbers from ${least} up`, isValid, Number)
}

export function oneOf(names) {
  return accepting(`names among ${names.join(', ')}`, (text) => names.includes(text))
}

export function listOf(read) {
  return (text) => [...new Set(text.split(',').map((item) => read(item)))]
}
