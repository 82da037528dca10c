// Four processes fight over a few keys and ranges, while one after another is killed or closed.
import { join } from 'node:path'
import t from 'tap'
import { parsePosition } from '../../dist/recovery/position.js'
import { times } from '../support/async.js'
import { findAnomaly } from '../support/history.js'
import { startMember } from '../support/members.js'
import { readHistory } from '../support/recorded-load.js'
import { SCHEMES } from '../support/schemes.js'
import { RUNS, SEED } from '../support/seeds.js'
import { contents, newDirectory, openIn } from '../support/stores.js'

const LOAD = import.meta.resolve('../support/recorded-load.js')
const AT_ONCE = 4
/** How many transactions each process commits before an upset, and again after it, at the least. */
const COMMITS = 3

/** A crash comes between a commit and its answer, and a kill at any moment. */
const BRIEF = ['crash owner']
const FULL = ['crash owner', 'kill attached', 'close owner', 'kill owner']

/** Runs the load through the upsets. Returns each process's file, and who has owned the store. */
async function runProcesses(t, directory, options, seed, upsets) {
  const [records, processes] = [newDirectory(), AT_ONCE + upsets.length]
  const files = times(processes, (number) => join(records, `${number}.jsonl`))
  const owners = new Set()
  const living = new Set()
  let started = 0

  const start = async () => {
    const number = started++
    const member = startMember(t, directory, options)
    await member.opened
    const begin = async (db, url, settings) => {
      globalThis.load = (await import(url)).startLoad(db, settings)
    }
    living.add(member)
    return () => member.run(begin, LOAD, { file: files[number], seed, number, processes })
  }
  const inEach = (...call) => Promise.all([...living].map(({ run }) => run(...call)))
  const advance = () => inEach((_, count) => globalThis.load.advance(count), COMMITS)
  const close = () => globalThis.load.close()
  const crash = () => globalThis.load.dieBeforeAnswering()
  const findOwner = async () => {
    await advance()
    const roles = await inEach((db) => db.role)
    t.strictSame(roles.toSorted(), ['attached', 'attached', 'attached', 'owner'])
    const owner = [...living][roles.indexOf('owner')]
    owners.add(owner)
    return owner
  }

  for (const begin of await Promise.all(times(AT_ONCE, start))) await begin()
  // No link has been lost yet, so only a conflict can make a function run again.
  while (!(await advance()).some((reruns) => reruns > 0));
  for (const upset of upsets) {
    const [action, role] = upset.split(' ')
    const owner = await findOwner()
    const victim = role === 'owner' ? owner : [...living].find((member) => member !== owner)
    living.delete(victim)
    if (action === 'close') await victim.run(close)
    if (action === 'crash') await t.rejects(victim.run(crash), /ended with SIGKILL/)
    t.equal(await victim.kill(), 'SIGKILL', `${upset}: it had met no error`)
    await advance()
    // Without a pause, the length of the history would depend on how long a process takes to start.
    await inEach(() => globalThis.load.pause())
    const begin = await start()
    await begin()
  }
  await findOwner()
  for (const member of living) {
    // A close may wait for a prepared transaction that only another would decide, so the last is killed.
    if (member !== [...living].at(-1)) await member.run(close)
    t.equal(await member.kill(), 'SIGKILL')
  }
  return { files, owners }
}

for (const [recovery, scheme, upsets] of [
  ['log', 'locking', FULL],
  ['shadow', 'locking', FULL],
  ['log', 'optimistic', BRIEF],
  ['shadow', 'timestamp', BRIEF],
]) {
  for (const seed of times(RUNS, (run) => SEED + 100 * run)) {
    t.test(
      `a history is strictly serializable (${recovery}, ${scheme}, seed ${seed})`,
      async (t) => {
        const directory = newDirectory()
        const options = { recovery, ...SCHEMES[scheme], lockTimeout: 600_000 }
        const { files, owners } = await runProcesses(t, directory, options, seed, upsets)
        const { db } = await openIn(t, directory, options)
        for (const { id } of db.inDoubt()) await db.commitPrepared(id)
        const final = contents(db)
        const history = readHistory(files, final)
        t.equal(findAnomaly(history, final), undefined)

        const committed = history.filter(({ committed }) => committed)
        const writers = committed.filter(({ operations }) =>
          operations.some(({ append }) => append),
        )
        t.equal(parsePosition(db.position).number, writers.length, 'each commit counts once')
        const takeovers = upsets.filter((upset) => upset.endsWith('owner')).length
        t.equal(owners.size, 1 + takeovers, 'each lost owner was taken over from')
        t.ok(committed.length >= AT_ONCE * COMMITS * upsets.length, `${committed.length} commits`)
      },
    )
  }
}
