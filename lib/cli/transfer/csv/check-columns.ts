// Compares the header of CSV with the collection that it goes into. A column that misses its field,
// or that brings "17" where the collection has 17, would give records that no look-up finds.
import type { Store } from '../../../api/store.js'
import { isRecord } from '../../../base/plain-objects.js'
import { describeType } from '../../../engine/index.js'
import { quote } from '../../../errors.js'
import type { Definition } from '../../../indexing/definition.js'
import { rangeOf } from '../../../indexing/keys.js'
import type { Layout } from '../../../indexing/layout.js'
import { sourceOf } from '../../collections/saved-collection.js'
import { EXIT, Failure } from '../../failure.js'
import { InvalidInput } from '../../json/errors.js'
import type { Column } from '../records.js'
import { describeColumns } from './csv-records.js'

/** The types of a collection's fields are taken from this many of its records. */
const SAMPLE_SIZE = 100

/** Throws unless the columns suit the collection. */
export function checkColumns(db: Store, definition: Definition, columns: readonly Column[]): void {
  const subject = quote(definition.name)
  const paths = new Set([...definition.key, ...definition.indexes.flatMap(({ on }) => on)])
  for (const { name, path } of columns) {
    if (path.length > 1 || !name.includes('.') || !paths.has(name)) continue
    refuse(`For ${subject}, ${quote(name)} is a field within an object. Pass --nested.`)
  }
  for (const field of paths) {
    const alike = columns.filter(({ name }) => name.toLowerCase() === field.toLowerCase())
    if (alike.length === 0 || alike.some(({ name }) => paths.has(name))) continue
    refuse(
      `The header has ${quote(alike[0].name)}, but ${subject} goes by ${quote(field)}. Rename the column.`,
    )
  }
  for (const field of definition.key) {
    const steps = field.split('.')
    if (columns.some(({ path }) => path.every((step, i) => step === steps[i]))) continue
    refuse(`The key of ${subject} needs ${quote(field)}, but ${describeColumns(columns)}`)
  }
  for (const { name, path, isTyped } of columns) {
    if (isTyped || path.join('.') !== definition.expires) continue
    refuse(
      `The records of ${subject} expire by ${quote(name)}, which cannot be text. Pass --type ` +
        `${quote(`${name}=date`)}, or --type ${quote(`${name}=number`)} for milliseconds from 1970.`,
    )
  }
  const source = sourceOf(db)
  const cursor = source.cursor(rangeOf('record', definition.name), false)
  for (let left = SAMPLE_SIZE, version; left > 0 && (version = cursor.next()); left--) {
    const record = source.codec.decode(version)
    for (const { name, path, isTyped } of columns) {
      const value = path.reduce(fieldOf, record) ?? ''
      if (isTyped || typeof value === 'string') continue
      refuse(
        `The column ${quote(name)} would be stored as text, but a record of ${subject} has ` +
          `${describeType(value)} there. Give its type with --type ${quote(`${name}=${cellTypeOf(value)}`)}, ` +
          `or --type ${quote(`${name}=text`)} if text is right.`,
      )
    }
  }
}

/** Throws if all of a row's key cells are empty. Under `--empty`, those would make a valid key. */
export function checkHasKey({ records: { fields } }: Layout, record: unknown): void {
  if (fields.some((field) => (field.read(record) ?? '') !== '')) return
  throw new InvalidInput(
    `The row has no key: its ${quote(fields[0].path)} is empty. Fill that in, or delete the row.`,
  )
}

function fieldOf(object: unknown, name: string): unknown {
  return isRecord(object) && Object.hasOwn(object, name) ? object[name] : undefined
}

function cellTypeOf(value: unknown): string {
  if (value instanceof Date) return 'date'
  return typeof value === 'object' ? 'json' : typeof value
}

function refuse(message: string): never {
  throw new Failure(EXIT.badInput, message)
}
