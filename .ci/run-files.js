// node run-files.js --output-file=REPORT, with a line `NODE FILE` on stdin for each test file.
// Runs the files in that order, and writes one report in the form of tap's own. tap's runner would
// add its loaders to every process, and would leave a core idle while a file waits for a lease, a
// server or the disk. A file fails if it reports a failure, reports no test, exits with an error,
// or outlasts the timeout in .taprc.
import { execFileSync, spawn } from 'node:child_process'
import { once } from 'node:events'
import { appendFileSync, readFileSync, writeFileSync } from 'node:fs'
import { cpus } from 'node:os'
import { delimiter, dirname } from 'node:path'
import { text } from 'node:stream/consumers'
import { setTimeout as sleep } from 'node:timers/promises'
import { parseArgs } from 'node:util'
import { totalsIn } from './totals.js'

/** Files beyond the usual number start only while a core is idle, so that they slow no other. */
const USUAL_JOBS = 2
const MOST_JOBS = 4
const IDLE_BELOW_CORES = 1.6
const SAMPLE_MS = 400

const TIMEOUT_S = Number(/^timeout: (\d+)$/m.exec(readFileSync('.taprc', 'utf8'))[1])
const NO_TAP_HOOK = `--import=${import.meta.resolve('./no-tap-hook.js')}`
const USES_REGISTRY = 'test/package/install.test.js'

const report = parseArgs({ options: { 'output-file': { type: 'string' } } }).values['output-file']
const queue = (await text(process.stdin)).trim().split('\n')
const totals = { total: 0, pass: 0 }
const running = new Set()
let finished = 0

function environmentOf(node, file) {
  const PATH = dirname(node) + delimiter + process.env.PATH
  const env = { ...process.env, PATH, TAP_TIMEOUT: String(TIMEOUT_S) }
  // Reading these triples the cost of starting Node, and the tests start thousands of processes.
  if (file !== USES_REGISTRY) delete env.NODE_EXTRA_CA_CERTS
  return env
}

async function runFile(node, file) {
  const env = environmentOf(node, file)
  const version = execFileSync(node, ['--version'], { encoding: 'utf8' }).trim()
  const start = performance.now()
  const child = spawn(node, [NO_TAP_HOOK, file], { env, stdio: ['ignore', 'pipe', 'inherit'] })
  let output = ''
  child.stdout.setEncoding('utf8').on('data', (chunk) => (output += chunk))

  let fault
  const timer = setTimeout(() => {
    fault = `it took more than ${TIMEOUT_S} s`
    child.kill('SIGKILL')
    // A process that it started may still hold the pipe.
    child.stdout.destroy()
  }, TIMEOUT_S * 1000)
  const [code, signal] = await once(child, 'close')
  clearTimeout(timer)

  if (code !== 0) fault ??= `it ended with ${signal ?? code}`
  record(`${file}, on Node ${version}`, output, fault, performance.now() - start)
}

function record(name, output, fault, milliseconds) {
  const own = totalsIn(output)
  if (!own?.total) fault ??= 'it reported no test'
  if (/^(not ok|Bail out!)/m.test(output)) fault ??= 'it reported a failure'

  const { total, pass } = own ?? { total: 0, pass: 0 }
  totals.pass += pass
  totals.total += fault === undefined ? total : Math.max(total, pass + 1)
  if (fault !== undefined) process.exitCode = 1

  const result = fault === undefined ? `ok ${++finished}` : `not ok ${++finished}`
  const lines = [
    `# Subtest: ${name}`,
    output.trimEnd().replace(/^/gm, '    '),
    `${result} - ${name}${fault ? `: ${fault}` : ''} # time=${Math.round(milliseconds)}ms`,
  ]
  appendFileSync(report, `${lines.join('\n')}\n`)
}

function startNext() {
  const [, node, file] = /^(.+) (\S+)$/.exec(queue.shift())
  const run = runFile(node, file).then(() => {
    running.delete(run)
    keepUsualJobs()
  })
  running.add(run)
}

function keepUsualJobs() {
  while (queue.length > 0 && running.size < USUAL_JOBS) startNext()
}

/** How many cores the machine keeps busy, on average, over the next moment. */
async function busyCores() {
  const busyMs = () => cpus().reduce((sum, { times }) => sum + times.user + times.sys, 0)
  const [before, start] = [busyMs(), performance.now()]
  await sleep(SAMPLE_MS)
  return (busyMs() - before) / (performance.now() - start)
}

writeFileSync(report, 'TAP version 14\n')
keepUsualJobs()
while (queue.length > 0) {
  const isIdle = (await busyCores()) < IDLE_BELOW_CORES
  if (isIdle && queue.length > 0 && running.size < MOST_JOBS) startNext()
}
await Promise.all(running)
appendFileSync(report, `1..${finished}\n# { total: ${totals.total}, pass: ${totals.pass} }\n`)
