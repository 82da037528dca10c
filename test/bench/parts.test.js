import { execFile } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { promisify } from 'node:util'
import t from 'tap'
import { ratioPlot } from '../../bench/bars.js'
import { hash } from '../../bench/noise.js'
import { growths } from '../../bench/soak/quarters.js'
import { scrambledZipfian, zipfian } from '../../bench/ycsb/zipfian.js'
import { newDirectory } from '../support/stores.js'

const MAIN = join(import.meta.dirname, '../../bench/run.js')
const TINY = ['--only=pactdb', '--objects=2000', '--rounds=1', '--seconds=0.02', '--minutes=0.005']
const NO_FIGURE = /NaN|undefined|Infinity|∞/

t.test('the parts run at tiny sizes', async (t) => {
  const plots = newDirectory()
  const expected = {
    ycsb: /^\| A, many shapes +\| +[\d,.]+ \|$/m,
    loading: /^\| by putMany +\| +[\d,.]+ \|$/m,
    collections:
      /^\| inserts, 64 clients +\| +[\d,.]+ \|$[^]*^\| sweeping, ms .*× \| +[\d,.]+ \|$[^]*^\| add, run and finish.* [\d,.]+ \|$/m,
    stall: /^\| a checkpoint, 64 clients +\| +[\d,.]+ \|$/m,
    features: /^\| 'log', 64 clients +\| +[\d,.]+ (\| +[\d.]+× \([\d.]+ to [\d.]+\) ){3}\|$/m,
    restore: /^\| encrypted, peak memory, MB +(\| +[\d,.]+ ){2}\| +[\d.]+× \|$/m,
    shared:
      /^\| the same among 10 accounts +\| +[\d,.]+ \|$[^]*^\| the longest transfer, ms +\| +[\d,.]+ \|$[^]*^\| 'log', random reads .*× /m,
    scale: /^\| with update, µs .*× \|$[^]*^\| one-key /m,
    soak: /objects match the model, also after a reopen/,
  }
  // The test runner puts its slow loaders into the environment of whatever is spawned.
  const flags = [...TINY, '--rows=one-key', '--share=0.01', `--plots=${plots}`]
  const command = ['-u', 'NODE_OPTIONS', process.execPath, MAIN, ...flags]
  const check = async ([part, pattern]) => {
    const { stdout } = await promisify(execFile)('env', [...command, `--part=${part}`])
    t.match(stdout, pattern, part)
    t.notMatch(stdout, NO_FIGURE)
  }
  await Promise.all(Object.entries(expected).map(check))
  t.notMatch(readFileSync(join(plots, 'soak.svg'), 'utf8'), NO_FIGURE)
})

t.test('Zipfian keys have the skew of theta 0.99', async (t) => {
  const [count, draws] = [1000, 200_000]
  const sharesOf = (generator) => {
    let seed = 0
    const next = generator(count, () => hash(seed++) / 2 ** 32)
    const shares = new Array(count).fill(0)
    for (let i = 0; i < draws; i++) shares[next()] += 1 / draws
    return shares
  }
  const sum = (numbers, first) => numbers.slice(0, first).reduce((a, b) => a + b)
  const weights = Array.from({ length: count }, (_, rank) => (rank + 1) ** -0.99)
  const shares = sharesOf(zipfian)
  t.equal(shares.length, count, 'none is out of range')
  for (const first of [1, 2, 10, 100, 500]) {
    const ratio = sum(shares, first) / (sum(weights, first) / sum(weights, count))
    t.ok(Math.abs(ratio - 1) < 0.05, `the share of the first ${first}`, { ratio })
  }
  const scrambled = sharesOf(scrambledZipfian)
  t.same(scrambled.toSorted(), shares.toSorted(), 'scrambling keeps the skew')
  t.ok(sum(scrambled, 10) < sum(shares, 10) / 2, 'and moves the popular keys')
})

t.test('the soak tells growth from a warm-up or a sawtooth', async (t) => {
  const samples = Array.from({ length: 401 }, (_, i) => ({
    resident: 1e6 * Math.min(4 * i, 300),
    heap: 1e6 * (20 + i / 10),
    disk: 1e6 * (100 + 10 * (i % 13)),
  }))
  t.same(growths(samples), ['heap grew from 35 MB to 55 MB'])
})

t.test('the bars are ratios to the best peer', async (t) => {
  const rows = {
    win: { pactdb: [60], lmdb: [20], level: [10] },
    loss: { pactdb: [10], lmdb: [20], level: [40] },
  }
  const plot = ratioPlot('Rates', rows, ['pactdb'], ['lmdb', 'level'])
  t.same(plot.match(/\d\.\d\d×/g), ['3.00×', '0.25×'])
  t.notMatch(plot, NO_FIGURE)
})
