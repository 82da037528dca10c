import { hostname } from 'node:os'
import { quote } from '../../errors.js'
import { bootId, namespaceId } from './host.js'

/** The process that has a lock, as its lease records it. It serves messages, and decides nothing. */
export interface Holder {
  readonly pid: number
  readonly host: string
  /** Tells apart containers that have the same host name and process id. It may be empty. */
  readonly pidNamespace: string
}

export const THIS_PROCESS = 'this process'

export async function ownIdentity(): Promise<Holder> {
  const parts = await Promise.all([bootId(), namespaceId('pid')])
  const pidNamespace = parts.map((part) => part?.trim()).join('')
  return { pid: process.pid, host: hostname(), pidNamespace }
}

/** Returns `undefined` unless `record` is a whole record. It comes from a file, so may be anything. */
export function parseHolder(record: string): Holder | undefined {
  try {
    const { pid, host, pidNamespace } = JSON.parse(record) as Record<string, unknown>
    const isWhole =
      typeof pid === 'number' && typeof host === 'string' && typeof pidNamespace === 'string'
    return isWhole ? { pid, host, pidNamespace } : undefined
  } catch {
    return undefined
  }
}

/** Names the holder for a message. */
export async function describeHolder({ pid, host, pidNamespace }: Holder): Promise<string> {
  const own = await ownIdentity()
  const isOwn = pid === own.pid && host === own.host && pidNamespace === own.pidNamespace
  return isOwn ? THIS_PROCESS : `process ${pid} on host ${quote(host)}`
}
