import { codeOf } from '../../errors.js'
import type { Connection } from './connection.js'
import { vanished } from './failures.js'
import { literal } from './statement.js'

const NO_SUCH_ID = '42704'
const NOT_THE_OWNER = '42501'
const FUTURE_XID = '22023'

export type Verb = 'COMMIT' | 'ROLLBACK'

/**
 * False only if a primary has no such id. One that is busy, in another database or on a standby
 * gives another error. Given the `xid` that it was prepared under, a commit knows if it is lost.
 */
export async function finish(
  connection: Connection,
  id: string,
  verb: Verb,
  xid: string | undefined,
): Promise<boolean> {
  const decide = () => connection.command(`${verb} PREPARED ${literal(id)}`)
  try {
    await decide().catch(async (error: unknown) => {
      if (codeOf(error) !== NOT_THE_OWNER) throw error
      await becomeOwner(connection, id)
      await decide()
    })
    return true
  } catch (error) {
    if (codeOf(error) !== NO_SUCH_ID) throw error
  }
  if (verb === 'ROLLBACK' || xid === undefined || (await hasCommitted(connection, xid)))
    return false
  throw vanished(id)
}

/** After a SET ROLE in the branch, only that role may finish it. */
async function becomeOwner(connection: Connection, id: string): Promise<void> {
  connection.isSpoilt = true
  await connection.command(
    `SELECT set_config('role', owner, false) FROM pg_prepared_xacts WHERE gid = ${literal(id)}`,
  )
}

async function hasCommitted(connection: Connection, xid: string): Promise<boolean> {
  try {
    const { rows } = await connection.command(`SELECT txid_status(${literal(xid)}) AS status`)
    return rows[0].status === 'committed'
  } catch (error) {
    if (codeOf(error) === FUTURE_XID) return false
    throw error
  }
}
