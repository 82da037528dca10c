// Advice for the files of lowdb and Firebase, which are one JSON object and not a list of documents.
import { isRecord } from '../../../base/plain-objects.js'
import type { JsonObject } from '../../json/parse.js'

/** The sentence that suggests `--format object`. */
export const USE_OBJECT_FORMAT =
  'If the input is one object whose member names are the keys, pass --format object and no --key.'

/** Returns the name of the first member that is an array of objects. */
export function collectionIn(object: JsonObject): string | undefined {
  return Object.keys(object).find((name) => {
    const member = object[name]
    return Array.isArray(member) && member.length > 0 && member.every(isRecord)
  })
}

/**
 * Like `collectionIn`, for the lines after the opening brace of a pretty-printed object. They may
 * be cut short.
 */
export function collectionInText(lines: string): string | undefined {
  // The object's own members have the same indent as its first.
  const indent = /^[\r\n]+([ \t]*)"/.exec(lines)?.[1]
  if (indent === undefined) return undefined
  return new RegExp(String.raw`^${indent}"([^"\\\r\n]*)"\s*:\s*\[\s*\{`, 'm').exec(lines)?.[1]
}

/**
 * Returns a sentence with a `jq` command that picks out the named array, or `''` if there is no
 * name.
 */
export function collectionAdvice(name: string | undefined, field = 'id'): string {
  if (name === undefined) return ''
  const filter = /^[a-z_]\w*$/i.test(name) ? `.${name}` : `.[${JSON.stringify(name)}]`
  const command = `jq ${shellWord(filter)} FILE | pactdb import DIR - --key ${shellWord(field)}`
  return ` If the documents are in an array within it, use ${command} instead.`
}

function shellWord(word: string): string {
  return /^[\w.]+$/.test(word) ? word : `'${word.replaceAll("'", String.raw`'\''`)}'`
}
