// The five writes of a collection, each as the body of one step. A write on the collection itself
// runs the same body in a transaction of its own.
import { isPromiseLike } from '../base/promises.js'
import {
  keyOf,
  Later,
  theKey,
  updatedToNothing,
  type Cursor,
  type Key,
  type StepBody,
  type ValueCodec,
  type Version,
} from '../engine/index.js'
import { PactError } from '../errors.js'
import type { Binding } from './binding.js'
import { boundsCheck, type Deletion } from './key-types.js'
import { liveRecord } from './queries.js'
import { putRecord, removeRecord, type Draft } from './records.js'
import { Revision } from './repeated-transforms.js'
import { awaited } from './schema.js'

/** A user's function from a record to the one that replaces it, or to a promise of that. */
export type Change = (record: never) => unknown

/** The body of `put`, or with `mustBeNew` of `insert`. `onKey` is called before the key is used. */
export function putBody(
  binding: Binding,
  drafted: Draft | PromiseLike<Draft>,
  mustBeNew: boolean,
  onKey?: (key: Key) => void,
): StepBody<unknown> {
  const draftIn = awaited(drafted)
  return (step) => {
    const draft = draftIn(step)
    onKey?.(draft.key)
    putRecord(step, binding.layoutIn(step), draft, mustBeNew)
    return draft.value
  }
}

/** The body of `delete`. */
export function deleteBody(binding: Binding, key: Key): StepBody<boolean> {
  return (step) => removeRecord(step, binding.layoutIn(step), key)
}

/** The body of `update`, for one attempt. It calls `change` once, however often it is run. */
export function updateBody(binding: Binding, key: Key, change: Change): StepBody<unknown> {
  let write: StepBody<unknown> | undefined
  return (step) => {
    if (write !== undefined) return write(step)
    const layout = binding.layoutIn(step)
    const version = step.getForUpdate(key)
    const record = liveRecord(step, layout, version)
    if (version === undefined || record === undefined) return undefined
    const checkNotOverwritten = step.guard(key)
    const writeOf = (changed: unknown): StepBody<unknown> => {
      let revision = binding.checksUpdate() ? new Revision(step.codec, version, changed) : undefined
      const draftIn = awaited(draftChanged(binding, step.codec, key, changed))
      return (writing) => {
        const draft = draftIn(writing)
        // An update only warns, since a schema may mean to stamp each write.
        void revision?.undoRepeats(binding, draft)
        revision = undefined
        checkNotOverwritten()
        putRecord(writing, binding.layoutIn(writing), draft, false)
        return draft.value
      }
    }
    const changed = change(record as never)
    if (isPromiseLike(changed)) return new Later(Promise.resolve(changed).then(writeOf))
    write = writeOf(changed)
    return write(step)
  }
}

/**
 * The body of `deleteRange`, for one attempt. Its cursor keeps its place through waits, and lets the
 * event loop turn. Each deletion takes effect at once, unless a subtransaction could come between
 * two. In that case this pass only takes the locks, and a second one deletes all in one tick.
 */
export function deleteRangeBody(binding: Binding, deletion: Deletion): StepBody<number> {
  const { range } = deletion
  const checkBounds = boundsCheck(binding.layout.records, deletion)
  let cursor: Cursor | undefined
  let pending: Version | undefined
  let flushed = 0
  return (step) => {
    const layout = binding.layoutIn(step)
    checkBounds(step)
    let unflushed = 0
    const remove = ({ bytes, at }: Version): void => {
      if (removeRecord(step, layout, keyOf(bytes, at))) unflushed++
    }
    cursor ??= step.cursor(range, false)
    for (; (pending ??= cursor.next()) !== undefined; pending = undefined) {
      step.pace()
      remove(pending)
      if (!step.isAlone) continue
      step.flush()
      flushed += unflushed
      unflushed = 0
    }
    if (step.isAlone) return flushed
    const again = step.cursor(range, false)
    for (let version; (version = again.next()) !== undefined;) remove(version)
    return unflushed
  }
}

/** Validates and copies what a user's `change` made of a record. It must be one with the same key. */
export function draftChanged(
  binding: Binding,
  codec: ValueCodec,
  key: Key,
  changed: unknown,
): Draft | PromiseLike<Draft> {
  if (changed === undefined) throw updatedToNothing(key)
  const checkKey = (draft: Draft): Draft => {
    if (draft.key === key) return draft
    throw new PactError(
      'PACT_INVALID_VALUE',
      `The update of ${theKey(key)} returned ${theKey(draft.key)}, but cannot change a key. ` +
        'Delete the one and insert the other, in one transaction.',
    )
  }
  const drafted = binding.draft(codec, changed)
  return isPromiseLike(drafted) ? drafted.then(checkKey) : checkKey(drafted)
}
