import { execFile, execFileSync, spawn } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { chownSync, existsSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { delimiter, join, resolve } from 'node:path'
import { promisify } from 'node:util'
import { freePort, HOST } from '../addresses.js'

const DEBIAN = '/usr/lib/postgresql'
const PROGRAMS = ['initdb', 'postgres', 'pg_ctl', 'pg_basebackup']
const USER = 'pact'
const STOP_MS = 10_000
const DEFAULTS = { lc_messages: 'C', max_prepared_transactions: 100, fsync: 'off' }

/**
 * Stands between this process and the server, and halts that when its input closes, as it does
 * however this process ends. SIGQUIT ends all of the server's processes with no checkpoint, so the
 * next start is a crash recovery. SIGKILL would leave backends and shared memory behind.
 */
const KEEPER = `
  trap '' INT TERM HUP
  exec 3<&0
  "$@" <&- 3<&- &
  server=$!
  (read -r _ <&3; while kill -QUIT $server; do sleep 0.05; done) 2>&- &
  wait $server
  kill -KILL $! 2>&-`

/** The folder of the server's programs, which Debian keeps off the PATH. */
export function findPostgres() {
  const versions = existsSync(DEBIAN) ? readdirSync(DEBIAN) : []
  return [
    ...(process.env.PATH ?? '').split(delimiter).filter(Boolean),
    ...versions.sort((a, b) => b - a).map((version) => join(DEBIAN, version, 'bin')),
  ].find((folder) => PROGRAMS.every((name) => existsSync(join(folder, name))))
}

/** Why no server can be started, or `false`. It suits a test's `skip` option. */
export function postgresSkipReason() {
  return findPostgres() === undefined && 'PostgreSQL is missing: install the package postgresql'
}

/**
 * Makes a new cluster, and serves it on a free port of the loopback address. `address` is for `pg`.
 * Without a `directory` it makes a temporary one, which it also removes.
 *
 * With `copyOf`, another server, it starts from a base backup of that one. `signal` may then be
 * `'standby'`, to follow that server, or `'recovery'`, for a point-in-time recovery.
 */
export async function startPostgres({
  settings,
  directory,
  programs = findPostgres(),
  copyOf,
  signal,
} = {}) {
  if (programs === undefined) throw new Error(postgresSkipReason())
  const home = resolve(directory ?? mkdtempSync(join(tmpdir(), 'pactdb-postgres-')))
  const options = { cwd: home, ...handOver(home) }
  const [data, port] = [join(home, 'data'), await freePort()]
  const password = copyOf?.address.password ?? randomBytes(16).toString('hex')
  const run = (program, words) => {
    const env = { ...process.env, PGPASSWORD: password }
    return promisify(execFile)(resolve(programs, program), words, { ...options, env })
  }
  let running

  const cleanUp = () => {
    process.off('exit', cleanUp)
    if (running?.halt()) blockWhileExists(join(data, 'postmaster.pid'))
    if (directory === undefined) rmSync(home, { recursive: true, force: true, maxRetries: 5 })
  }
  const server = {
    address: { host: HOST, port, user: USER, password, database: 'postgres', ssl: false },
    dataDirectory: data,

    /** Ends all its processes at once, with nothing saved or said to clients but a warning. */
    async crash() {
      running?.halt()
      await running?.exited
    },

    /** Stops it cleanly, so that its next start needs no recovery. */
    async shutDown() {
      await run('pg_ctl', ['stop', '-D', data, '--mode=fast', '--no-wait'])
      await running.exited
    },

    /** On the same port and data, after a crash if it is running. `changes` are for this run. */
    async restart(changes) {
      await server.crash()
      const fixed = { port, listen_addresses: HOST, unix_socket_directories: '' }
      const all = Object.entries({ ...DEFAULTS, ...settings, ...changes, ...fixed })
      const flags = all.map(([name, value]) => `--${name}=${value}`)
      running = launch([resolve(programs, 'postgres'), '-D', data, ...flags], options)
      await running.ready
    },

    async stop() {
      await server.crash()
      cleanUp()
    },
  }

  // Ahead of any listener that removes the directory.
  process.prependListener('exit', cleanUp)
  try {
    const common = ['-D', data, '-U', USER, ...(settings?.fsync === 'on' ? [] : ['--no-sync'])]
    if (copyOf === undefined) {
      writeFileSync(join(home, 'password'), password, { mode: 0o644 })
      const access = ['-A', 'scram-sha-256', '--pwfile=password']
      await run('initdb', [...common, ...access, '--no-locale', '-E', 'UTF8'])
    } else {
      const source = ['-h', HOST, '-p', `${copyOf.address.port}`, '--checkpoint=fast']
      const follow = signal === 'standby' ? ['--write-recovery-conf'] : []
      await run('pg_basebackup', [...common, ...source, ...follow])
      if (signal === 'recovery') writeFileSync(join(data, 'recovery.signal'), '', { mode: 0o644 })
    }
    await server.restart()
  } catch (error) {
    await server.stop()
    throw error
  }
  return server
}

/** PostgreSQL and PgBouncer refuse to run as root, so root gives the directory to `postgres`. */
export function handOver(home) {
  if (process.getuid?.() !== 0) return {}
  const [uid, gid] = ['-u', '-g'].map((flag) => Number(execFileSync('id', [flag, 'postgres'])))
  chownSync(home, uid, gid)
  return { uid, gid }
}

/** Goes by the log, since whatever answers on the port before that may be another program. */
function launch(words, options) {
  const stdio = ['pipe', 'ignore', 'pipe']
  const keeper = spawn('sh', ['-c', KEEPER, 'sh', ...words], { ...options, stdio, detached: true })
  const exited = once(keeper, 'close')
  const ready = new Promise((resolve, reject) => {
    let log = ''
    keeper.stderr.on('data', function collect(text) {
      log += text
      if (!/ready to accept (read.only )?connections/.test(log)) return
      keeper.stderr.off('data', collect)
      resolve()
    })
    exited.then(() => reject(new Error(`PostgreSQL did not start:\n${log}`)), reject)
  })
  const halt = () => {
    keeper.stdin.destroy()
    return keeper.exitCode === null && keeper.signalCode === null
  }
  return { ready, exited, halt }
}

/** An exit listener cannot await. */
function blockWhileExists(path) {
  const never = new Int32Array(new SharedArrayBuffer(4))
  const deadline = performance.now() + STOP_MS
  while (existsSync(path) && performance.now() < deadline) Atomics.wait(never, 0, 0, 10)
}
