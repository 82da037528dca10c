import { ALL_KEYS } from '../../dist/codec/key-range.js'
import {
  committedBy,
  encodeKey,
  formatPosition,
  isDeletion,
  keyOf,
  openEngine,
  openFollower,
  system,
  ValueCodec,
} from '../../dist/engine/index.js'
import { FaultyDisk, SMALL_SIZES } from './faulty-disk.js'

/** An environment with small files, whose background timers run only when `tick` is called. */
function controlled(overrides) {
  const disk = new FaultyDisk()
  const timers = new Set()
  const every = (_, callback) => (timers.add(callback), () => timers.delete(callback))
  const clock = { ...system.clock, every }
  const environment = { ...system, clock, disk: disk.wrap(system.disk), sizes: SMALL_SIZES }
  const tick = () => timers.forEach((callback) => callback())
  return { disk, tick, environment: { ...environment, ...overrides } }
}

/** Opens an engine that publishes, unless the options say otherwise. */
export async function newOwner(t, directory, options) {
  const { disk, tick, environment } = controlled()
  const onWarning = () => {}
  const engine = await openEngine(environment, directory, {
    publishes: true,
    onWarning,
    ...options,
  })
  t.teardown(() => engine.close().catch(() => {}))
  const put = (key, value) =>
    engine.write(encodeKey(key), engine.codec.encode(encodeKey(key), value))
  /** Closes the files without another write, as a kill would. */
  const kill = () => {
    disk.intercept = ({ method }, proceed) =>
      ['close', 'list'].includes(method) ? proceed() : Promise.reject(new Error('killed'))
    return engine.close().catch(() => {})
  }
  return { engine, disk, tick, put, kill }
}

/** Opens a follower, and records what its listener hears: each commit's changes, or `'gap'`. */
export async function newFollower(t, directory, options, overrides) {
  const { disk, tick, environment } = controlled(overrides)
  const warnings = []
  const onWarning = ({ code }) => warnings.push(code)
  const follower = await openFollower(environment, directory, { ...options, onWarning })
  t.teardown(() => follower.close().catch(() => {}))
  const codec = new ValueCodec(follower.shapes)
  const decode = (version) => [
    keyOf(version.bytes, version.at),
    isDeletion(version.bytes, version.at) ? undefined : codec.decode(version),
  ]
  const heard = []
  follower.listen({
    onVisible({ entries }) {
      for (const list of entries.map(committedBy))
        if (list !== undefined) heard.push(Object.fromEntries(list.values().map(decode)))
    },
    onGap: () => heard.push('gap'),
    onLost: () => heard.push('lost'),
  })
  const contentsOf = (objects) => {
    const [found, cursor] = [[], objects.cursor(ALL_KEYS, false)]
    for (let version; (version = cursor.next());) found.push(decode(version))
    return Object.fromEntries(found)
  }
  const read = () => (follower.catchUp(), contentsOf(follower.objects))
  const position = () => formatPosition(follower.position)
  return { follower, disk, tick, warnings, heard, read, contentsOf, decode, position }
}
