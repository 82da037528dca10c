import { types } from 'node:util'
import { quote } from '../../../errors.js'
import { describeType, JsonError } from '../../json/json-error.js'
import type { JsonObject } from '../../json/parse.js'
import { reviveTags, TAG } from '../../json/revive.js'
import type { Entry } from '../records.js'
import { documentKey } from './document-key.js'
import { refuseNedbMarks } from './nedb.js'
import { collectionAdvice, collectionIn, USE_OBJECT_FORMAT } from './other-databases.js'

const USE_KEY = 'To store each object whole, name the field that is its key with --key FIELD.'

/** A `{ key, value }` record, as export writes them. */
export function recordToEntry(record: JsonObject): Entry {
  const names = Object.keys(record)
  const other = names.find((name) => name !== 'key' && name !== 'value')
  if (other !== undefined) {
    refuseNedbMarks(record)
    throw new JsonError(
      `Expected only "key" and "value", but the object has ${quote(other)}. ${USE_KEY} ` +
        USE_OBJECT_FORMAT +
        collectionAdvice(collectionIn(record)),
    )
  }
  if (names.length < 2) {
    throw new JsonError(`The object has no "${'key' in record ? 'value' : 'key'}". ${USE_KEY}`)
  }
  const key = reviveTags(record.key)
  if (typeof key === 'string' || types.isUint8Array(key)) return [key, reviveTags(record.value)]
  throw new JsonError(
    `The key is ${describeType(key)}. It must be a string, or bytes as ` +
      `{"${TAG}":"Buffer","value":"BASE64"}.`,
  )
}

/** A document is foreign JSON, in which nothing is a tag. */
export function documentToEntry(document: JsonObject, field: string): Entry {
  refuseNedbMarks(document)
  return [documentKey(document, field), document]
}

/** `object` has exactly one member. Its value is foreign JSON too. */
export function memberToEntry(object: JsonObject): Entry {
  return Object.entries(object)[0]
}
