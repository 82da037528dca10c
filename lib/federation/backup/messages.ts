import { PactError, type PactErrorCode } from '../../errors.js'
import { count, either, list, literal, number, record, text, type Of } from '../messages/shapes.js'

// As in messages/protocol.ts, the order of fields and alternatives is the format.

const failed = record({ outcome: literal('failed'), code: text, message: text })
export type Failed = Of<typeof failed>

/** Nodes with the same `disk` are in one process, so their real paths can be compared. */
const opened = record({
  outcome: literal('opened'),
  stamp: text,
  disk: text,
  realPath: text,
  timeout: number,
})
export type Opened = Of<typeof opened>

const step = either(
  record({ kind: literal('reserve', 'copy', 'keep', 'discard', 'renew') }),
  record({ kind: literal('hold'), round: count, admit: list(text) }),
)
export type Step = Of<typeof step>

/** `commits` are those that a hold still waits for. */
const progress = record({ outcome: literal('done', 'pending'), commits: list(text) })
export type Progress = Of<typeof progress>

export const DONE: Progress = { outcome: 'done', commits: [] }
export const PENDING: Progress = { outcome: 'pending', commits: [] }

/** A step is answered at once and asked for again while pending, so it may take any time. */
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
