// Knows the files of NeDB and lowdb, which look like plain documents and are not.
import { isRecord } from '../../../base/guards.js'
import { JsonError } from '../../json/json-error.js'
import type { JsonObject } from '../../json/parse.js'

const NEDB_INDEX_MARKS = ['$$indexCreated', '$$indexRemoved']

/** To store a tombstone as a document would bring back what was deleted. */
export function refuseNedbMarks(document: JsonObject): void {
  if (document.$$deleted === true) {
    throw new JsonError(
      '"$$deleted" marks a document that NeDB has deleted. Compact the file first: loading it ' +
        'with NeDB does that.',
    )
  }
  const mark = NEDB_INDEX_MARKS.find((name) => Object.hasOwn(document, name))
  if (mark === undefined) return
  throw new JsonError(
    `"${mark}" marks an index of NeDB, and no document. Compact the file by loading it with ` +
      `NeDB, and then pipe it through grep -v '^{"[$][$]index' to leave such lines out.`,
  )
}

/** The name of the first member that is an array of objects. */
export function collectionIn(object: JsonObject): string | undefined {
  return Object.keys(object).find((name) => {
    const member = object[name]
    return Array.isArray(member) && member.length > 0 && member.every(isRecord)
  })
}

/** The same for the lines after the brace of a pretty-printed object, which may be cut short. */
export function collectionInText(lines: string): string | undefined {
  // Its own members are indented like the first.
  const indent = /^[\r\n]+([ \t]*)"/.exec(lines)?.[1]
  if (indent === undefined) return undefined
  return new RegExp(String.raw`^${indent}"([^"\\\r\n]*)"\s*:\s*\[\s*\{`, 'm').exec(lines)?.[1]
}

/** A sentence to add to a message, or nothing. */
export function collectionAdvice(name: string | undefined, field = 'id'): string {
  if (name === undefined) return ''
  const filter = /^[a-z_]\w*$/i.test(name) ? `.${name}` : `.[${JSON.stringify(name)}]`
  const command = `jq ${shellWord(filter)} FILE | pactdb import DIR - --key ${shellWord(field)}`
  return ` If the documents are in an array within it, use ${command} instead.`
}

function shellWord(word: string): string {
  return /^[\w.]+$/.test(word) ? word : `'${word.replaceAll("'", String.raw`'\''`)}'`
}
