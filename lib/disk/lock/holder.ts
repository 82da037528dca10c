import { readFile, readlink } from 'node:fs/promises'
import { hostname } from 'node:os'
import { quote } from '../../errors.js'

/**
 * The process that holds a lock, as its lease records it. Only error messages use this: no decision
 * depends on it.
 */
export interface Holder {
  readonly pid: number
  readonly host: string
  /** Tells apart containers that have the same host name and process id. It may be empty. */
  readonly pidNamespace: string
}

/** How a message names the holder if that is the process itself. */
export const THIS_PROCESS = 'this process'

/** This process, as its own lease records it. */
export async function ownIdentity(): Promise<Holder> {
  const parts = await Promise.all([bootId(), namespaceId('pid')])
  const pidNamespace = parts.map((part) => part?.trim()).join('')
  return { pid: process.pid, host: hostname(), pidNamespace }
}

/**
 * Parses a lease's record, or returns `undefined` if it is incomplete. The text comes from a file,
 * and so may be anything.
 */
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

// The next two functions ask Linux where this process runs. They resolve with `undefined` on other
// systems, and where `/proc` is hidden, as it is under Node's permission model.

/**
 * Identifies the running kernel. Containers have host names of their own, but most share this id.
 */
export function bootId(): Promise<string | undefined> {
  return readFile('/proc/sys/kernel/random/boot_id', 'utf8').catch(() => undefined)
}

/** Identifies the network or process namespace of this process. */
export function namespaceId(kind: 'net' | 'pid'): Promise<string | undefined> {
  return readlink(`/proc/self/ns/${kind}`).catch(() => undefined)
}
