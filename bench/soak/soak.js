import { setTimeout as sleep } from 'node:timers/promises'
import { startChild } from '../processes.js'
import { say } from '../report.js'

const MOST_SAMPLES = 1200
const SHORTEST_INTERVAL_MS = 25
/** The number of slots for objects, as a share of `--objects`. */
const SHARE = 1 / 10

/** Runs the stores at once. Resolves with the samples of each, and how many objects it ended with. */
export async function soak(names, { objects, minutes, newDirectory }) {
  const module = new URL('soak-process.js', import.meta.url)
  const duration = 60_000 * minutes
  const start = async (name) =>
    startChild(name, module, [name, await newDirectory(), objects * SHARE, duration])
  const children = await Promise.all(names.map(start))
  const results = await Promise.all(children.map((child, i) => watch(names[i], child, duration)))
  return Object.fromEntries(names.map((name, i) => [name, results[i]]))
}

/** The samples are evenly spaced, and there is one at each end of each quarter. */
async function watch(name, child, duration) {
  const inQuarter = Math.ceil(Math.min(MOST_SAMPLES, duration / SHORTEST_INTERVAL_MS) / 4)
  await child.ask('start')
  const start = performance.now()
  const samples = []
  for (let i = 0; i <= 4 * inQuarter; i++) {
    await sleep(Math.max(0, start + (duration * i) / (4 * inQuarter) - performance.now()))
    samples.push({ ...(await child.ask('sample')), seconds: (performance.now() - start) / 1000 })
    if (i > 0 && i % inQuarter === 0) say(`${name}: quarter ${i / inQuarter} of the soak is over`)
  }
  const objects = await child.ask('finish')
  await child.kill()
  return { samples, objects }
}
