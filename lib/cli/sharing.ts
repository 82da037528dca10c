// The command as a guest of a shared store. Its calls wait for as long as the owner lives, and for
// other processes' locks. So this module tells the user what is being waited for.
import { setTimeout as sleep } from 'node:timers/promises'
import type { Key } from '../api/options.js'
import { ignore } from '../base/promises.js'
import {
  describeWriter,
  liveMembers,
  system,
  type Sharing,
  type TransactionOfProcess,
} from '../engine/index.js'
import { quote } from '../errors.js'
import { showKey } from './keys.js'
import { note } from './output.js'

/** A shorter wait is not worth a line. */
const QUIET_MS = 2000

/** True if a process has the store open for writing with `shared`, or another command holds it for them. */
export async function isShared(directory: string): Promise<boolean> {
  // Opening the store reports a directory that cannot be listed.
  const members = await liveMembers({ ...system, directory }, 'keep dead').catch(() => [])
  return members.some(({ isOwner, hasOptions }) => isOwner || hasOptions)
}

/** Settles as `answer` does. If that takes long, it says that the owner is being waited for. */
export async function awaitOwner<T>(directory: string, answer: Promise<T>): Promise<T> {
  const timer = setTimeout(() => {
    void describeWriter(directory).then((writer) => {
      if (writer === undefined) noteWait(`a process to become the owner of ${quote(directory)}`)
      else noteWait(`the owner of ${quote(directory)}, ${writer}, which may be busy or stopped`)
    })
  }, QUIET_MS)
  try {
    return await answer
  } finally {
    clearTimeout(timer)
  }
}

/**
 * Asks the owner now and then what this process waits for, and says so, until `signal` aborts. It
 * keeps no process alive between the questions.
 */
export function reportWaits(directory: string, sharing: Sharing, signal: AbortSignal): void {
  const report = async (): Promise<void> => {
    for (let last: string | undefined; ;) {
      await sleep(QUIET_MS, undefined, { signal, ref: false })
      const all = await awaitOwner(directory, sharing.listAllTransactions())
      const wait = all.find((open) => open.process === process.pid)?.waitingFor
      const what = wait && describeWait(wait, all)
      if (what !== undefined && what !== last) noteWait(what)
      last = what
    }
  }
  // The command's own calls report any failure of the store.
  report().catch(ignore)
}

/** Formats the key of a wait, which is text or bytes. */
export function showAwaitedKey(key: Key): string {
  return showKey(Buffer.from(key))
}

function describeWait(
  { key, holder }: { key: Key; holder: string },
  all: readonly TransactionOfProcess[],
): string {
  const open = all.find(({ id }) => id === holder)
  const who = open?.process === undefined ? '' : ` of process ${open.process}`
  return `the key ${showAwaitedKey(key)}, which the transaction ${quote(open?.label ?? holder)}${who} holds`
}

function noteWait(what: string): void {
  note(
    `pactdb: Waiting for ${what}. Ctrl-C ends the wait, but a change that was sent may still be made.`,
  )
}
