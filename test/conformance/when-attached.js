// The tests that need more than an attached store, and the few that cannot run from one.
// docs/internals/sharing.md says how forwarded transactions differ in who waits and who runs again.
import { METHOD } from '../support/stores.js'

/**
 * These are about who holds a lock while a function runs. A first attempt holds none, so each
 * transaction loses one before the test's function is called.
 */
export const WITH_LOCKS = new Set([
  'a function that was not awaited cannot commit half, though it waits for a lock',
  'awaiting db.put inside a transaction that holds the key is explained',
  'a snapshot never shows a writer without the reader that it must follow',
  'a retry keeps the priority of the first try',
  'a timeout says what the holder is doing, and shows the caller',
  'two transactions that each read B and add 20 leave 240',
  'a ring of 2,000 transactions has one victim, the youngest',
  'the children of a younger transaction cannot starve an older one',
  'a child deadlocks with another family through a lock that the parent retains',
  'a child deadlocks with another family through a lock that the child itself holds',
])

/** These hold up or fail the disk that commits are written to, so the owner is in the test's process. */
export const WITH_OWNERS_DISK = new Set([
  'votes and decisions are synced under relaxed durability too',
  'a full disk turns a vote into No, and leaves a decision to be repeated',
  'an abort does not claim to have ended a prepare whose outcome is unknown',
  'a commit at any step of a checkpoint leaves nothing in doubt',
  "nothing is reported before it is synced, under 'strict'",
  "nothing is reported before it is synced, under 'relaxed'",
  'a signal ends a wait for a sync, however that goes',
  'a commit that failed is left out, and later ones come',
])

const BY_REASON = {
  'a failed sync of the owner ends no watcher here, since the next owner settles the commit': [
    "a commit of unknown outcome ends it with that, under 'strict'",
  ],
  'the owner may not say who holds a key within the 20 ms that it allows': [
    "a transaction's own timeout names the key that it waits for, and the holder",
  ],
  'a shared store refuses to be part of a federation': [
    'each store reports its part of a distributed commit',
  ],
  ...(METHOD !== 'log' && {
    "it takes seconds, and is about the owner's lock table, which is the same under 'log'": [
      'a transaction that began alone holds all that it has used, however much',
      'a ring of 2,000 transactions has one victim, the youngest',
    ],
  }),
}

/** Maps the name of each test that is left out to the reason. */
export const LEFT_OUT = new Map(
  Object.entries(BY_REASON).flatMap(([reason, names]) => names.map((name) => [name, reason])),
)
