// The tests that do not hold for an attached store, or say nothing of one, each under its reason.
// docs/internals/sharing.md says how forwarded transactions differ in who waits and who runs again.
const BY_REASON = {
  "it holds up or fails the owner's disk": [
    'votes and decisions are synced under relaxed durability too',
    'a full disk turns a vote into No, and leaves a decision to be repeated',
    'an abort does not claim to have ended a prepare whose outcome is unknown',
    'a commit at any step of a checkpoint leaves nothing in doubt',
    "nothing is reported before it is synced, under 'strict'",
    "nothing is reported before it is synced, under 'relaxed'",
    'a signal ends a wait for a sync, however that goes',
    "a commit of unknown outcome ends it with that, under 'strict'",
    "a commit of unknown outcome ends it with that, under 'relaxed'",
    'a commit that failed is left out, and later ones come',
  ],
  "it lists the owner's files, or counts all that is in them, which includes commit tokens": [
    'a store is made, parents too, at a path or a file URL',
    'a plain `using` closes the store',
    'verify passes a live store and a torn tail, and changes nothing',
  ],
  "it counts the owner's syncs and checkpoints": ['stats are plain data that follow what happens'],
  "it is about a shortcut in the owner's lock table": [
    'a transaction that began alone holds all that it has used, however much',
  ],
  'its store is in a child process that owns the files': [
    ...['strict', 'relaxed'].flatMap((durability) =>
      ['idleness', 'process.exit'].map(
        (ending) => `a ${durability} store that is never closed loses nothing to ${ending}`,
      ),
    ),
    'every kind of value comes back, with the flags []',
    'every kind of value comes back, with the flags [--disallow-code-generation-from-strings]',
    'inherited names come back, though the prototype is frozen',
    'readers beside a writer that commits and checkpoints see whole, current states',
    "an open store leaves the application's signal handling alone",
    'memory and disk stay bounded under a million overwrites, with readers abandoned',
  ],
  'a first attempt takes no lock until it commits, so it neither waits nor makes others wait': [
    'a function that was not awaited cannot commit half, though it waits for a lock',
    'awaiting db.put inside a transaction that holds the key is explained',
    'a snapshot never shows a writer without the reader that it must follow',
    'a retry keeps the priority of the first try',
    'a timeout says what the holder is doing, and shows the caller',
  ],
  'it counts deadlocks or retries, and a first attempt loses by validation instead': [
    'two transactions that each read B and add 20 leave 240',
    'a ring of 2,000 transactions has one victim, the youngest',
    '1,000 increments of one counter, without a timer, take few tries',
    'the children of a younger transaction cannot starve an older one',
  ],
  'the owner sees one flat transaction, so it frees or retries no subtransaction alone': [
    'what a failed child read stays locked, and what it only wrote does not',
    'a child deadlocks with another family through a lock that the parent retains',
    'a child deadlocks with another family through a lock that the child itself holds',
  ],
  'the owner may not say who holds a key within the 20 ms that it allows': [
    "a transaction's own timeout names the key that it waits for, and the holder",
  ],
  'it uses what only a federation may, and a shared store refuses to be part of one': [
    'only the decision ends a prepared transaction',
    'each store reports its part of a distributed commit',
  ],
}

/** Maps the name of each such test to the reason. */
export const LEFT_OUT = new Map(
  Object.entries(BY_REASON).flatMap(([reason, names]) => names.map((name) => [name, reason])),
)
