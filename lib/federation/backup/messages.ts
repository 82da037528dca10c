import { backoffDelay } from '../../base/backoff.js'
import { sleep, type Clock } from '../../base/clock.js'
import { PactError, type PactErrorCode } from '../../errors.js'
import type { Ticker } from '../../network/ticker.js'
import { count, either, list, literal, number, record, text, type Of } from '../messages/schema.js'

// The messages of a backup of several nodes. As in messages/protocol.ts, the order of fields and
// alternatives is the wire format.

/** A node's error, as the code and message of a `PactError`. */
const failed = record({ outcome: literal('failed'), code: text, message: text })
export type Failed = Of<typeof failed>

/**
 * A node's consent to a backup. `stamp` is the session id that each later step must bear, and
 * `timeout` is the length of the node's lease. Nodes with the same `disk` are in one process, so
 * their `realPath`s can be compared.
 */
const opened = record({
  outcome: literal('opened'),
  stamp: text,
  disk: text,
  realPath: text,
  timeout: number,
})
export type Opened = Of<typeof opened>

/**
 * A step that the initiator asks a node to take. `backups.ts` describes each. `admit` lists the
 * transactions whose commits the node must let through its hold in this round.
 */
const step = either(
  record({ kind: literal('reserve', 'copy', 'keep', 'discard', 'renew') }),
  record({ kind: literal('hold'), round: count, admit: list(text) }),
)
export type BackupStep = Of<typeof step>

/**
 * The reply that says whether a step has finished. For `hold`, `commits` lists the transactions
 * still under way at the replying node.
 */
const progress = record({ outcome: literal('done', 'pending'), commits: list(text) })
export type Progress = Of<typeof progress>

export const DONE: Progress = { outcome: 'done', commits: [] }
export const PENDING: Progress = { outcome: 'pending', commits: [] }

/**
 * The backup's requests. A step is answered at once and polled while pending, so it may take any
 * time.
 */
export const BACKUP_PROTOCOL = {
  openBackup: {
    request: record({ directory: text }),
    answer: 'backupOpened',
    reply: either(opened, failed),
  },
  stepBackup: {
    request: record({ stamp: text, step }),
    answer: 'backupState',
    reply: either(progress, failed),
  },
} as const

export function packFailure({ code, message }: PactError): Failed {
  return { outcome: 'failed', code, message }
}

export function unpackFailure({ code, message }: Failed): PactError {
  return new PactError(code as PactErrorCode, message)
}

/**
 * Returns a function that sleeps between two polls: a millisecond at first, doubling up to a tick.
 */
export function pollingPauses(clock: Clock, ticker: Ticker): () => Promise<void> {
  let polls = 0
  return () => sleep(clock, backoffDelay(polls++, 1, ticker.interval))
}
