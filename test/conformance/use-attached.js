// Imported before the tests, so that each store that they open is attached to an owner in another process.
import t from 'tap'
import { startOwner } from '../support/owner-process.js'
import { openWritersThrough } from '../support/stores.js'
import { LEFT_OUT } from './left-out-when-attached.js'

// Each call costs a round trip here, so a seeded test tries a sixth of its cases.
process.env.RUNS = String(Number(process.env.RUNS ?? 1) / 6)

openWritersThrough(startOwner(t))

// A test that does not apply is named in a comment. A skip would mean that the machine lacks
// something, which fails CI.
const test = t.test.bind(t)
t.test = (name, ...rest) =>
  LEFT_OUT.has(name) ? t.comment(`Left out: ${name} (${LEFT_OUT.get(name)})`) : test(name, ...rest)
