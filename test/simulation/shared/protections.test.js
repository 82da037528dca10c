import t from 'tap'
import { play } from './in-child.js'

for (const [weaken, symptom] of [
  ['withoutCommitTokens', /^(repeated|miscount|aborted write|unseen write)/],
  ['withoutFreshnessCheck', /^stale read/],
  ['withoutDeletionOfTokens', /^Tokens pile up/],
  ['withoutWritesOfGroups', /^lost write/],
]) {
  t.test(`the simulation notices a store ${weaken}`, async (t) => {
    t.match((await play(t, 'playMany', [0, 200], weaken)).fault, symptom)
  })
}
