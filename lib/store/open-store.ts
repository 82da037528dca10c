import { checkOpenOptions } from '../api/check-options.js'
import type { OpenOptions } from '../api/options.js'
import type { Store } from '../api/store.js'
import { Roster } from '../base/roster.js'
import { ValueCodec } from '../codec/value-codec.js'
import { HybridClock } from '../concurrency/hybrid-clock.js'
import { controlFor } from '../concurrency/schemes.js'
import type { Environment } from '../disk/environment.js'
import { CommitQueue, type QueueListener } from '../recovery/commit-queue.js'
import { guardMemory } from '../recovery/memory-guard.js'
import { openForReading, openForWriting } from '../recovery/open-directory.js'
import { abortReadersOfLostCommits, type Engine } from '../transaction/engine.js'
import { IgnoredOptions } from '../transaction/ignored-options.js'
import { Pacer } from '../transaction/pacer.js'
import { UnlockedReads } from '../transaction/unlocked-reads.js'
import { ChangeFeed } from './change-feed.js'
import { mirrorOf } from './locations.js'
import { contextFor } from './context.js'
import { OpenStore } from './store.js'

const DEFAULT_LOCK_TIMEOUT = 10_000

/** Wires the parts of a store together, on a given disk and clock. */
export async function openStore<V>(
  environment: Environment,
  location: string | URL,
  given?: OpenOptions,
): Promise<Store<V>> {
  const options = checkOpenOptions(given)
  const { durability, lockTimeout = DEFAULT_LOCK_TIMEOUT, readOnly } = options
  const { recovery: method, create: mayCreate = true } = options
  const { clock } = environment
  const codec = new ValueCodec()
  const context = contextFor(environment, location, codec.shapes, options)
  const mirror = await mirrorOf(context, options)

  const recovery = readOnly
    ? undefined
    : await openForWriting(context, { method, mirror, mayCreate, wait: options.wait })
  const durable = recovery ?? (await openForReading(context, { method, mirror }))
  const feed = new ChangeFeed(async () => recovery?.flush())
  const listener: QueueListener = {
    onShown: (batch) => feed.publish(batch),
    onFailure(error) {
      abortReadersOfLostCommits(engine)
      if (error.code === 'PACT_OUTCOME_UNKNOWN') feed.end(error)
    },
  }
  const hybridClock = new HybridClock(clock)
  const memory = guardMemory(context, durable, options.memoryLimit)
  const counts = { begun: 0, commits: 0, aborts: 0, retries: 0 }
  const engine: Engine = {
    directory: context.directory,
    clock,
    pacer: new Pacer(clock),
    warn: context.warn,
    codec,
    durable,
    control: controlFor(options, lockTimeout, clock, hybridClock),
    queue: recovery && new CommitQueue(recovery, clock, durability !== 'relaxed', listener, memory),
    incarnation: clock.randomBytes(12).toString('hex'),
    active: new Roster(),
    hybridClock,
    counts,
    unlockedReads: new UnlockedReads(context.warn, counts),
    ignoredOptions: new IgnoredOptions(context.warn),
  }
  try {
    return new OpenStore<V>(engine, context, recovery, feed, lockTimeout, mirror)
  } catch (error) {
    await durable.close()
    throw error
  }
}
