import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { adopt, CHILD_ENV } from '../processes.js'

const PATIENCE_MS = 120_000

/**
 * Runs a victim, and kills it `delayMs` after its first event named `cue`. With no cue it must end
 * by itself. Resolves with all the events that it told, and a `failure` if it ended in another way.
 */
export async function runVictim(settings, { cue, delayMs }) {
  const program = join(import.meta.dirname, 'victim-process.js')
  const child = spawn(process.execPath, [program, JSON.stringify(settings)], {
    env: CHILD_ENV,
    stdio: ['ignore', 'ignore', 'inherit', 'pipe'],
  })
  const { exited, kill } = adopt(child)
  const watchdog = setTimeout(kill, PATIENCE_MS)
  const journal = child.stdio[3].setEncoding('utf8')

  const events = []
  let killing
  // A line that the kill cut short stays here: its write never returned.
  let unfinished = ''
  journal.on('data', (text) => {
    const lines = (unfinished + text).split('\n')
    unfinished = lines.pop()
    for (const message of lines.map((line) => JSON.parse(line))) {
      events.push(message)
      if (message.event === cue) killing ??= delayMs < 1 ? kill() : sleep(delayMs).then(kill)
    }
  })
  const [[code, signal]] = await Promise.all([exited, once(journal, 'end')])
  clearTimeout(watchdog)

  if (cue === undefined ? code === 0 : killing && signal === 'SIGKILL') return { events }
  const failure = signal === 'SIGKILL' ? 'it hung or was killed' : `it ended with ${signal ?? code}`
  return { events, failure }
}
