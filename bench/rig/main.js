// Runs federated nodes under load and faults, and checks what they did. See docs/internals/rig.md.
import { mkdtemp, rename, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { say } from '../report.js'
import { makeScratch } from '../scratch.js'
import { format, summarize } from './report.js'
import { runRig } from './run.js'
import { readSettings } from './settings.js'

const { dir, json, ...settings } = readSettings()
const directory = await makeScratch(dir)()
process.on('SIGHUP', () => process.exit(129))

say(`starting ${settings.nodes} nodes, with the seed ${settings.seed}`)
const run = await runRig(settings, directory)
const summary = summarize(run, settings)
if (!summary.ok) {
  summary.kept = await keepEvidence()
  process.exitCode = 1
}
console.log(json ? JSON.stringify(summary, undefined, 2) : format(summary))

/** Moves the stores out of the scratch directory, which does not outlive this process. */
async function keepEvidence() {
  const kept = await mkdtemp(join(dir, 'pactdb-rig-'))
  await rename(directory, join(kept, 'stores'))
  const lines = run.history.map((tx) => `${JSON.stringify(tx)}\n`)
  await writeFile(join(kept, 'history.jsonl'), lines)
  const warnings = Object.fromEntries(run.nodes.map((node) => [node.name, node.warnings]))
  const details = { summary, faults: run.injected, warnings, final: run.final }
  await writeFile(join(kept, 'run.json'), JSON.stringify(details, undefined, 2))
  return kept
}
