import { spawn } from 'node:child_process'
import { watch } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { adopt, CHILD_ENV } from '../processes.js'
import { readJournal } from './journal.js'

const PATIENCE_MS = 120_000

/**
 * Runs a victim, and kills it `delayMs` after its first event named `cue`. With no cue it must end
 * by itself. Resolves with all the events that it told, and a `failure` if it ended in another way.
 * With a `file`, the delay starts only when a name with that `ending` then appears in its `directory`.
 */
export async function runVictim(settings, { cue, delayMs, file }) {
  const program = join(import.meta.dirname, 'victim-process.js')
  const child = spawn(process.execPath, [program, JSON.stringify(settings)], {
    env: CHILD_ENV,
    stdio: ['ignore', 'ignore', 'inherit', 'pipe'],
  })
  const { exited, kill } = adopt(child)
  const watchdog = setTimeout(kill, PATIENCE_MS)

  const events = []
  let isCued = false
  let killing
  const fire = () => (killing ??= delayMs < 1 ? kill() : sleep(delayMs).then(kill))
  const watcher =
    file &&
    watch(file.directory, (_, name) => {
      if (isCued && name?.endsWith(file.ending)) fire()
    })
  const journal = readJournal(child, (message) => {
    events.push(message)
    isCued ||= message.event === cue
    if (isCued && !file) fire()
  })
  const [[code, signal]] = await Promise.all([exited, journal])
  clearTimeout(watchdog)
  watcher?.close()

  if (cue === undefined ? code === 0 : killing && signal === 'SIGKILL') return { events }
  const failure = signal === 'SIGKILL' ? 'it hung or was killed' : `it ended with ${signal ?? code}`
  return { events, failure }
}
