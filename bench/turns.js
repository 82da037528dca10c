import { rm } from 'node:fs/promises'
import { say } from './report.js'

/**
 * Stores take turns at each workload, so that a noisy minute falls on all of them. Each round has
 * new stores. Resolves with the results of the rounds, by workload and then by store.
 */
export async function takeTurns(names, start, workloads, settings) {
  const { objects, rounds, seconds, newDirectory, afterRound } = settings
  const rows = {}
  for (let round = 1; round <= rounds; round++) {
    const stores = []
    for (const name of names) {
      const directory = await newDirectory()
      stores.push({ name, directory, child: await start(name, directory) })
    }
    for (const workload of workloads) {
      say(`round ${round}: ${workload}`)
      for (const { name, child } of stores) {
        const result = await child.ask('measure', { workload, objects, seconds })
        ;((rows[workload] ??= {})[name] ??= []).push(result)
      }
    }
    for (const { child, directory } of stores) {
      await child.ask('close')
      await child.kill()
      await rm(directory, { recursive: true })
    }
    await afterRound?.()
  }
  return rows
}

/** Of results that have several figures, the rows that have `field`, with only that figure. */
export function rowsOf(rows, field) {
  const figures = ([store, rounds]) => [store, rounds.map((result) => result[field])]
  return Object.fromEntries(
    Object.entries(rows)
      .filter(([, stores]) => Object.values(stores)[0][0][field] !== undefined)
      .map(([name, stores]) => [name, Object.fromEntries(Object.entries(stores).map(figures))]),
  )
}
