// @ts-check
// How a process that may be killed at any moment tells its parent what it has done.
import { writeSync } from 'node:fs'

const JOURNAL = 3

/** Milliseconds on a clock that all processes of the machine share. */
export function now() {
  return Number(process.hrtime.bigint()) / 1e6
}

/**
 * The line is with the kernel when this returns, where SIGKILL cannot take it back.
 * @param {string} event
 * @param {object} [details]
 */
export function tell(event, details) {
  const line = Buffer.from(`${JSON.stringify({ event, at: now(), ...details })}\n`)
  for (let done = 0; done < line.length;) done += writeSync(JOURNAL, line, done)
}

/**
 * Passes on all that a child tells, and resolves when it can tell no more.
 * @template Message
 * @param {import('node:child_process').ChildProcess} child
 * @param {(message: Message) => void} onMessage
 * @returns {Promise<void>}
 */
export function readJournal(child, onMessage) {
  const journal = /** @type {import('node:stream').Readable} */ (child.stdio[JOURNAL])
  // A line that the kill cut short stays here: its write never returned.
  let unfinished = ''
  journal.setEncoding('utf8').on('data', (text) => {
    const lines = (unfinished + text).split('\n')
    unfinished = lines.pop() ?? ''
    for (const line of lines) onMessage(JSON.parse(line))
  })
  return new Promise((resolve) => journal.on('end', resolve))
}
