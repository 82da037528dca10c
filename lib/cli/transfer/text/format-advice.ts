// Advice for the files of lowdb and Firebase, which are one JSON object and not a list of documents.
import { isRecord } from '../../../base/guards.js'
import type { JsonObject } from '../../json/parse.js'

export const USE_OBJECT_FORMAT =
  'If the input is one object whose member names are the keys, pass --format object and no --key.'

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
