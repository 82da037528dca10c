import { checkOpenOptions } from '../api/check-options.js'
import type { OpenOptions } from '../api/options.js'
import type { Store } from '../api/store.js'
import { IndexedSet } from '../base/indexed-set.js'
import {
  abortReadersOfLostCommits,
  CommitQueue,
  controlFor,
  guardMemory,
  HybridClock,
  IgnoredOptions,
  openForReading,
  openForWriting,
  Pacer,
  UnlockedReads,
  ValueCodec,
  type Environment,
  type QueueListener,
  type TransactionContext,
} from '../engine/index.js'
import { ChangeFeed } from './change-feed.js'
import { contextFor } from './context.js'
import { mirrorOf } from './locations.js'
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
  const engine: TransactionContext = {
    directory: context.directory,
    clock,
    pacer: new Pacer(clock),
    warn: context.warn,
    codec,
    durable,
    control: controlFor(options, lockTimeout, clock, hybridClock),
    queue: recovery && new CommitQueue(recovery, clock, durability !== 'relaxed', listener, memory),
    incarnation: clock.randomBytes(12).toString('hex'),
    active: new IndexedSet(),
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
