import { isIPv6 } from 'node:net'
import { show } from '../../api/check-options.js'

export interface Address {
  readonly host: string
  readonly port: number
  /** As the user wrote it. */
  readonly text: string
}

const HOST_AND_PORT = /^(?:\[(?<ipv6>.+)\]|(?<name>\w[\w.-]*)):(?<port>\d{1,5})$/

/** `subject` begins the message of the `TypeError`. */
export function parseAddress(text: unknown, subject: string, leastPort: number): Address {
  if (typeof text === 'string') {
    const parts: Partial<Record<string, string>> = HOST_AND_PORT.exec(text)?.groups ?? {}
    const host = parts.ipv6 !== undefined && isIPv6(parts.ipv6) ? parts.ipv6 : parts.name
    const port = Number(parts.port)
    if (host !== undefined && port >= leastPort && port <= 65535) return { host, port, text }
  }
  throw new TypeError(
    `${subject} must be a host and a port, such as '127.0.0.1:7001' or '[::1]:7001', ` +
      `not ${show(text)}`,
  )
}
