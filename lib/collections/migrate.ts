// Passes each record of a collection through a user's function, in batches.
//
// A batch saves its records together with the key of the last, so each record is changed once,
// however many processes run the migration and however often they die. The function may be called
// for a record more than once, as a transaction's may. A failure undoes only its own batch, and the
// next call goes on from there.
//
// A record that the function returns unchanged still goes through the schema, which may have new
// defaults for it. It keeps the fields that the schema would change at every run.
import { checkFunction } from '../api/check-options.js'
import { readOnly, theKey, type Key } from '../engine/index.js'
import { isPactError, messageOf, PactError, quote } from '../errors.js'
import { checkName } from '../indexing/definition.js'
import { migrationKey } from '../indexing/keys.js'
import { readProgress } from '../indexing/progress.js'
import type { StoreAccess } from '../store/access.js'
import { isMisfit, runBatches } from './batches.js'
import type { Binding } from './binding.js'
import { liveRecord } from './queries.js'
import { draftOf, isSameVersion, putRecord } from './records.js'
import { Revision } from './repeated-transforms.js'
import { draftChanged, type Change } from './writes.js'

/** Runs a migration to its end. If it is done already, this makes only plain reads. */
export async function migrate(
  store: StoreAccess,
  binding: Binding,
  name: string,
  change: Change,
): Promise<void> {
  store.checkOpen()
  checkName(name, 'name of a migration')
  checkFunction(change, 'change')
  const collection = binding.layoutIn(store.objects()).definition.name
  const progressKey = migrationKey(collection, name)
  const progress = store.objects().get(progressKey)
  if (progress !== undefined && readProgress(progress).done) return
  if (store.engine.isReadOnly) throw readOnly()

  await runBatches(store, `migrate ${collection}: ${name}`, async (batch) => {
    const layout = await batch.steps.read((step) => binding.layoutIn(step))
    return batch.resume(collection, progressKey, async (key, version) => {
      const record = await batch.steps.read((step) => liveRecord(step, layout, version))
      if (record === undefined) return
      let changed: unknown
      try {
        changed = await change(record as never)
      } catch (error) {
        throw changeThrew(name, key, error)
      }
      try {
        const { codec } = batch.steps
        const revision = binding.hasSchema ? new Revision(codec, version, changed) : undefined
        let draft = await draftChanged(binding, codec, key, changed)
        const undone = await revision?.undoRepeats(binding, draft)
        if (undone && revision?.isUnchanged) draft = draftOf(layout, codec, undone)
        if (isSameVersion(draft.version, version)) return
        await batch.write((step) => putRecord(step, layout, draft, false))
      } catch (error) {
        throw isMisfit(error) ? stoppedAt(name, key, error) : error
      }
    })
  })
}

function changeThrew(migration: string, key: Key, cause: unknown): PactError {
  if (isPactError(cause)) return stoppedAt(migration, key, cause)
  const problem = `Its change threw: ${messageOf(cause).replace(/\.$/, '')}.`
  return new PactError('PACT_ABORTED', describeStop(migration, key, problem), { cause })
}

/** Names the record in a refusal, which a schema does not. The copy keeps any `issues`. */
function stoppedAt(migration: string, key: Key, cause: PactError): PactError {
  const message = describeStop(migration, key, cause.message)
  return Object.assign(new PactError(cause.code, message, { cause }), cause)
}

function describeStop(migration: string, key: Key, problem: string): string {
  return (
    `The migration ${quote(migration)} stopped at ${theKey(key)}. ${problem} ` +
    'Mend the record or the change, and call migrate() again to go on.'
  )
}
