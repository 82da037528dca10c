import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { freePort, HOST } from '../addresses.js'
import { findProgram, KEEPER } from './programs.js'

export function findNatsServer() {
  return findProgram('nats-server')
}

/** `false` if there is a server to run. */
export function natsSkipReason() {
  if (findNatsServer() !== undefined) return false
  return 'nats-server was not found. Install it, as with `apt-get install nats-server`'
}

/**
 * Starts a server on loopback, and resolves once it takes connections. `config` is further lines
 * for its configuration file, such as `max_payload: 1024`.
 */
export async function startNatsServer({ config = '' } = {}) {
  const binary = findNatsServer()
  if (binary === undefined) throw new Error(natsSkipReason())
  const port = await freePort()
  const address = `${HOST}:${port}`
  const directory = mkdtempSync(join(tmpdir(), 'pactdb-nats-'))
  const file = join(directory, 'nats.conf')
  let running
  let log = ''

  const server = {
    port,
    address,
    /** What all of its runs have printed. */
    log: () => log,
    /** As with `SIGSTOP` and `SIGCONT`. */
    signal: (name) => running?.signal(name),

    /** With SIGKILL. */
    async kill() {
      running?.kill()
      await running?.exited
      running = undefined
    },

    /** On the same port, after a kill if it still runs. A new `config` replaces the last. */
    async restart(options = {}) {
      await server.kill()
      config = options.config ?? config
      writeFileSync(file, `listen: ${address}\n${config}\n`)
      running = launch(binary, file, (text) => (log += text))
      await running.ready
    },

    async stop() {
      await server.kill()
      process.off('exit', removeDirectory)
      removeDirectory()
    },
  }
  const removeDirectory = () => rmSync(directory, { recursive: true, force: true })
  process.on('exit', removeDirectory)
  await server.restart()
  return server
}

function launch(binary, file, onOutput) {
  const shell = spawn('sh', ['-c', KEEPER, binary, '-c', file])
  const exited = once(shell, 'close')
  let output = ''
  const listening = new Promise((resolve, reject) => {
    shell.stderr.setEncoding('utf8').on('data', (text) => {
      onOutput(text)
      if ((output += text).includes('Server is ready')) resolve()
    })
    exited.then(() => reject(new Error(`nats-server did not start:\n${output}`)), reject)
  })
  let pid
  const started = once(shell.stdout, 'data').then(([line]) => (pid = Number(line)))
  return {
    exited,
    ready: Promise.all([started, listening]),
    signal: (name) => pid > 0 && shell.exitCode === null && process.kill(pid, name),
    kill: () => shell.stdin.destroy(),
  }
}
