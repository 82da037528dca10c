import { spawnSync } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { SEED } from '../support/seeds.js'
import { newDirectory } from '../support/stores.js'

const MAIN = join(import.meta.dirname, '../../bench/crash/main.js')

/** Runs the crash harness to its end. `read` gives a file that it has written. */
export function runHarness(flags) {
  const out = newDirectory()
  const all = { seed: SEED, 'kill-objects': 2000, out, ...flags }
  const words = Object.entries(all).map(([name, value]) =>
    value === true ? `--${name}` : `--${name}=${value}`,
  )
  // The test runner puts its slow loaders into the environment of whatever is spawned.
  const run = spawnSync('env', ['-u', 'NODE_OPTIONS', process.execPath, MAIN, ...words], {
    encoding: 'utf8',
  })
  const read = (name) => readFileSync(join(out, name), 'utf8')
  return { ...run, out, read, results: () => JSON.parse(read('crash.json')) }
}
