import { ALL_KEYS } from '../../dist/codec/key-range.js'
import { describeKey } from '../../dist/codec/keys.js'
import { keyOf } from '../../dist/codec/version.js'
import { system } from '../../dist/disk/system.js'
import { openEngine } from '../../dist/engine/open-engine.js'
import { defineCollection, defineIndex, withIndex } from '../../dist/indexing/definition.js'
import { Layout } from '../../dist/indexing/layout.js'
import { IntentionsList } from '../../dist/recovery/intentions-list.js'

/** The layout for the options of `collection()`. An index may also give its `state`. */
export function layoutOf(name, { indexes = {}, ...options }) {
  let definition = defineCollection(name, options)
  for (const [index, given] of Object.entries(indexes)) {
    definition = withIndex(definition, defineIndex(index, given, given.state ?? 'readable'))
  }
  return new Layout(definition)
}

/** Commits the versions that `make` returns, past every check that a collection makes. */
export async function writeVersions(directory, make, options = {}) {
  const engine = await openEngine(system, directory, options)
  const intentions = new IntentionsList()
  for (const version of make(engine.codec)) {
    intentions.write(keyOf(version.bytes, version.at), version)
  }
  await engine.openBatchWriter().write(intentions, true)
  await engine.close()
}

/** The versions of records and of their entries. */
export function versionsOf(codec, layout, records) {
  return records.flatMap((record) => {
    const key = layout.keyOf(record)
    const entries = layout.entriesOf(record, key).map((entry) => entry.index.versionOf(entry, key))
    return [codec.encode(key, record), ...entries]
  })
}

/** Every object of a closed store, by the description of its key. */
export async function everythingIn(directory) {
  const engine = await openEngine(system, directory, { readOnly: true })
  const [cursor, all] = [engine.objects.cursor(ALL_KEYS, false), {}]
  for (let version = cursor.next(); version !== undefined; version = cursor.next()) {
    all[describeKey(keyOf(version.bytes, version.at))] = engine.codec.opaque.decode(version)
  }
  await engine.close()
  return all
}
