import { show } from '../../api/check-options.js'
import { directoryOf } from '../../engine/index.js'
import { messageOf, quote } from '../../errors.js'
import { isName, NAME } from '../../network/names.js'
import { TABLE } from '../check-options.js'

/** Each location stays as it was given, since only its own node can resolve it. */
export function checkDirectories(given: unknown): Map<string, string> {
  const entries = TABLE.accepts(given)
    ? Object.entries<unknown>(given as Record<string, unknown>)
    : []
  if (entries.length === 0) {
    throw new TypeError(`backup needs an object with a directory for each node, not ${show(given)}`)
  }
  return new Map(entries.map(([node, location]) => [node, checkEntry(node, location)]))
}

function checkEntry(node: string, location: unknown): string {
  if (!isName(node)) throw new TypeError(`The node ${quote(node)} needs ${NAME.expected}`)
  try {
    directoryOf(location)
  } catch (cause) {
    const message = `The directory for the node ${quote(node)} is wrong: ${messageOf(cause)}`
    throw new TypeError(message, { cause })
  }
  return String(location)
}
