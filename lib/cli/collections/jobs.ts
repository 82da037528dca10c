// A queue stores a job as two records: its body, and its state. The command shows, exports and imports
// them as one object, so that no limit or batch can part them.
import { isRecord } from '../../base/plain-objects.js'
import { InvalidInput } from '../json/errors.js'

/** A record of any collection. */
export type Fields = Record<string, unknown>

const STATES: readonly unknown[] = ['waiting', 'delayed', 'running', 'failed']

/** Joins a job's two records. Only a salvaged store can lack the body. */
export function joinJob(state: Fields, body: Fields | undefined): Fields {
  const job = { ...state, ...body }
  delete job.part
  return job
}

/** Joins records that come in the order of their keys, forwards or backwards. */
export function* joinJobs(records: Iterable<Fields>): Generator<Fields> {
  let previous: Fields | undefined
  for (const record of records) {
    if (previous !== undefined && previous.id === record.id) {
      yield record.part === 'state' ? joinJob(record, previous) : joinJob(previous, record)
      previous = undefined
    } else {
      if (previous?.part === 'state') yield joinJob(previous, undefined)
      previous = record
    }
  }
  if (previous?.part === 'state') yield joinJob(previous, undefined)
}

/** Checks a job of an export, and returns its records, with the state first. */
export function splitJob(job: unknown): Fields[] {
  const fields = isRecord(job) ? job : {}
  const { id, body, ...state } = fields
  const isValid =
    [id, state.serial].every((text) => typeof text === 'string') &&
    (state.error === null || typeof state.error === 'string') &&
    [state.due, state.attempt].every(Number.isFinite) &&
    STATES.includes(state.state)
  if (!isValid) {
    throw new InvalidInput(
      'A job must have "id", "state", "due", "serial", "attempt" and "error", as export writes them.',
    )
  }
  const records: Fields[] = [{ id, ...state, part: 'state' }]
  return 'body' in fields ? [...records, { id, part: 'body', body }] : records
}
