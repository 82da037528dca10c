// @ts-check
// What the files of a killed store show, before anything has opened them again.
import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'

/** Every key holds the first, and most values hold one of the others. */
const PLAINTEXTS = ['account:', 'Holder ', 'currency']

/**
 * Names the files of a history that show a segment turnover or a retention to be unfinished. A kill
 * just before the temporary file is made, or just after the last rename or removal, leaves none.
 * @param {string} directory
 */
export function unfinishedWork(directory) {
  // The names sort by commit number, and a base copy comes before the segment that follows it.
  const names = readdirSync(directory)
    .filter((name) => name.startsWith('history-'))
    .sort()
  const lastBase = names.findLastIndex((name) => name.includes('.base'))
  return {
    inTurnover: names.find((name) => name.endsWith('.commits.tmp')),
    inRetention: lastBase > 0 ? names[lastBase] : undefined,
  }
}

/**
 * Counts the files below a directory in which a key, a value or a field name can be read.
 * @param {string} directory
 */
export function countReadableFiles(directory) {
  return readdirSync(directory, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map(({ parentPath, name }) => readFileSync(join(parentPath, name)))
    .filter((bytes) => PLAINTEXTS.some((text) => bytes.includes(text))).length
}
