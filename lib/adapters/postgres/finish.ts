import { codeOf } from '../../errors.js'
import type { Connection } from './connection.js'
import { committedByOther, vanished } from './failures.js'
import { isKnownCommitted, type Origin } from './history.js'
import { literal } from './statement.js'

const NO_SUCH_ID = '42704'
const NOT_THE_OWNER = '42501'

export type Verb = 'COMMIT' | 'ROLLBACK'

/**
 * Resolves with false only if a primary has no such id. One that is busy, in another database or on
 * a standby gives another error. Given its `origin`, a transaction that is gone must also have ended
 * as `verb` says.
 */
export async function finish(
  connection: Connection,
  id: string,
  verb: Verb,
  origin: Origin | undefined,
): Promise<boolean> {
  try {
    await sendDecision(connection, id, verb)
    return true
  } catch (error) {
    if (!connection.isOpen && origin?.decision === 'unsent') origin.decision = 'unanswered'
    if (codeOf(error) !== NO_SUCH_ID) throw error
  }
  if (origin === undefined) return false
  const hasCommitted = await isKnownCommitted(connection, origin)
  if (hasCommitted === (verb === 'COMMIT')) return false
  origin.decision = 'missing'
  throw hasCommitted ? committedByOther(id) : vanished(id)
}

async function sendDecision(connection: Connection, id: string, verb: Verb): Promise<void> {
  const decision = `${verb} PREPARED ${literal(id)}`
  try {
    await connection.command(decision)
  } catch (error) {
    if (codeOf(error) !== NOT_THE_OWNER) throw error
    await runAsOwner(connection, id, decision)
  }
}

/**
 * Only the role that prepared a transaction may finish it, and not that role's members. A decision
 * cannot run in a transaction block, so `SET LOCAL` is of no use here. The pipeline keeps a pooler
 * from lending the backend to another client before the role is restored.
 */
async function runAsOwner(connection: Connection, id: string, decision: string): Promise<void> {
  const { rows } = await connection.command(`
    SELECT owner::text, current_setting('role') AS role
    FROM (SELECT) AS always LEFT JOIN pg_prepared_xacts ON gid = ${literal(id)}`)
  const role = String(rows[0].role)
  const setRole = (name: string): string => `SET role = ${literal(name)}`
  // If it has ended meanwhile, it has no owner, and the decision says so.
  const texts = [setRole(rows[0].owner ?? role), decision, setRole(role)]
  const [switchError, decisionError, restoreError] = await connection.pipeline(texts)
  if (restoreError !== undefined) connection.isSpoilt = true
  if (decisionError !== undefined) throw switchError ?? decisionError
}
