import assert from 'node:assert/strict'
import pg from 'pg'
import { move } from '../../accounts.js'
import { withKeyLocks } from '../../stores/key-locks.js'

const quote = pg.escapeLiteral

/**
 * Each kind of transfer resolves with what is left to run on each server, which then goes in one
 * message with PREPARE TRANSACTION. That is why statements are run by EXECUTE: a message that binds
 * parameters holds only one.
 */
export const KINDS = {
  async readThenWrite(connections, keys) {
    const read = async (connection, i) => {
      const [, { rows }] = await connection.query(`BEGIN; EXECUTE read_account(${quote(keys[i])})`)
      return rows[0]
    }
    const accounts = await Promise.all(connections.map(read))
    move(...accounts)
    return accounts.map(({ balance }, i) => `EXECUTE set_balance(${balance}, ${quote(keys[i])})`)
  },
  inPlace: (_, keys) =>
    [-1, 1].map((amount, i) => `BEGIN; EXECUTE add_to_balance(${amount}, ${quote(keys[i])})`),
}

/**
 * Returns a transfer from a key of the first pool to a key of the second. Neither server would see
 * a deadlock that spans both, so transfers that share an account queue here instead, and the
 * servers can always be worked in parallel.
 */
export function twoPhaseTransfers(pools, decide) {
  let begun = 0
  let underWay = 0
  return withKeyLocks(async (fromKey, toKey, kind) => {
    const id = `transfer-${++begun}`
    underWay++
    const connections = await Promise.all(pools.map((pool) => pool.connect()))
    const writes = await kind(connections, [fromKey, toKey])
    await Promise.all(connections.map((connection, i) => prepare(connection, writes[i], id)))
    await decide(id, underWay === 1)
    await Promise.all(connections.map((connection) => connection.query(`COMMIT PREPARED '${id}'`)))
    for (const connection of connections) connection.release()
    underWay--
  })
}

async function prepare(connection, write, id) {
  const results = await connection.query(`${write}; PREPARE TRANSACTION '${id}'`)
  assert.equal(results.at(-2).rowCount, 1)
  // In a failed transaction it does not throw, but answers ROLLBACK.
  assert.equal(results.at(-1).command, 'PREPARE')
}
