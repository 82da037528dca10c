// An advisory lock at session level outlasts its transaction, so a branch releases those that it took.
// The application may hold some of its own on the same connection, and those must stay.

import type { Row } from './connection.js'
import { literal } from './statement.js'

const OWN_LOCKS = "pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()"
const LOCK_NAME = "concat_ws(' ', classid, objid, objsubid, mode)"

/** The query to run before a branch takes such a lock. Its row is for `unlockStatement`. */
export const HELD_LOCKS = `
  SELECT pg_backend_pid()::text AS pid, array_agg(${LOCK_NAME})::text AS held FROM ${OWN_LOCKS}`

/** Returns the statement that releases every lock which the backend has taken since it gave `row`. */
export function unlockStatement({ pid, held }: Row): string {
  // After a failed PREPARE, a pooler may send this statement to another backend.
  const isSameBackend = `pg_backend_pid() = ${Number(pid)}`
  if (held === null) return `SELECT pg_advisory_unlock_all() WHERE ${isSameBackend}`
  // A lock must be released as often as it was taken, and only a failed try shows that it is gone.
  return `
    DO $$ DECLARE taken record; BEGIN
      FOR taken IN
        SELECT classid::int4 AS high, objid::int4 AS low, (classid::int8 << 32) | objid::int8 AS key,
          objsubid = 2 AS is_pair, mode = 'ShareLock' AS is_shared
        FROM ${OWN_LOCKS} AND ${isSameBackend} AND ${LOCK_NAME} <> ALL (${literal(held)}::text[])
      LOOP
        WHILE CASE
          WHEN taken.is_pair AND taken.is_shared THEN pg_advisory_unlock_shared(taken.high, taken.low)
          WHEN taken.is_pair THEN pg_advisory_unlock(taken.high, taken.low)
          WHEN taken.is_shared THEN pg_advisory_unlock_shared(taken.key)
          ELSE pg_advisory_unlock(taken.key)
        END LOOP END LOOP;
      END LOOP;
    END $$`
}
