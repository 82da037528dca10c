// @ts-check
// What a restore from a history directory costs, at two sizes.
import assert from 'node:assert/strict'
import { rm } from 'node:fs/promises'
import { join } from 'node:path'
import { startChild } from '../processes.js'
import { comparison, counted, say } from '../report.js'

const MODULE = new URL('restore-process.js', import.meta.url)
const GROWTH = 10

/**
 * Resolves with a table. At each size N, history has a base copy of N objects, and N later commits.
 * @param {import('./transfers.js').Settings} settings
 */
export async function restoreTable({ objects, rounds, newDirectory }) {
  const sizes = [Math.ceil(objects / GROWTH), objects]
  const columns = sizes.map((size) => `N = ${counted(size)}`)
  /** @type {Record<string, Record<string, number[]>>} */
  const rows = {}
  for (const isEncrypted of [false, true]) {
    const name = isEncrypted ? 'encrypted' : 'plain'
    const stores = []
    for (const size of sizes) {
      say(`making a history of ${counted(size)} commits, ${name}`)
      const directory = await newDirectory()
      const task = { directory, isEncrypted, size }
      stores.push({ task, digest: await inNewProcess('prepare', task) })
    }
    for (let round = 1; round <= rounds; round++) {
      for (const [i, { task, digest }] of stores.entries()) {
        say(`round ${round}: restoring, ${name}, ${columns[i]}`)
        const result = await inNewProcess('restore', task)
        assert.equal(result.digest, digest, 'The restored store must equal the original')
        await rm(join(task.directory, 'restored'), { recursive: true })
        ;((rows[`${name}, seconds`] ??= {})[columns[i]] ??= []).push(result.seconds)
        ;((rows[`${name}, peak memory, MB`] ??= {})[columns[i]] ??= []).push(result.peakBytes / 1e6)
      }
    }
    for (const { task } of stores) await rm(task.directory, { recursive: true })
  }
  const ratios = [{ heading: 'ratio', of: [columns[1]], to: [columns[0]] }]
  return comparison('restoring N objects and N commits', rows, Math.min, ratios)
}

/**
 * @param {'prepare' | 'restore'} command
 * @param {import('./restore-process.js').Task} task
 */
async function inNewProcess(command, task) {
  const child = await startChild('pactdb', MODULE)
  const result = await child.ask(command, task)
  await child.kill()
  return result
}
