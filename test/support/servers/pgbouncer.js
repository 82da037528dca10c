import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { freePort, HOST } from '../addresses.js'
import { handOver } from './postgres.js'
import { findProgram, KEEPER } from './programs.js'

/** Why no pooler can be started, or `false`. It suits a test's `skip` option. */
export function pgbouncerSkipReason() {
  return (
    findProgram('pgbouncer') === undefined && 'PgBouncer is missing: install the package pgbouncer'
  )
}

/**
 * Starts PgBouncer in transaction mode on loopback. `target` is an address for `pg`, and the result's
 * `address` leads there through the pooler, as the same user. `settings` are for its configuration.
 */
export async function startPgbouncer(target, settings = {}) {
  const binary = findProgram('pgbouncer')
  if (binary === undefined) throw new Error(pgbouncerSkipReason())
  const home = mkdtempSync(join(tmpdir(), 'pactdb-pgbouncer-'))
  const removeHome = () => rmSync(home, { recursive: true, force: true })
  process.on('exit', removeHome)
  const port = await freePort()
  const all = {
    listen_addr: HOST,
    listen_port: port,
    unix_socket_dir: '',
    auth_type: 'scram-sha-256',
    auth_file: 'users.txt',
    pool_mode: 'transaction',
    ...settings,
  }
  const lines = [
    '[databases]',
    `${target.database} = host=${target.host} port=${target.port}`,
    '[pgbouncer]',
    ...Object.entries(all).map(([name, value]) => `${name} = ${value}`),
  ]
  const readable = { mode: 0o644 }
  writeFileSync(join(home, 'pgbouncer.ini'), `${lines.join('\n')}\n`, readable)
  writeFileSync(join(home, 'users.txt'), `"${target.user}" "${target.password}"\n`, readable)

  const options = { cwd: home, stdio: ['pipe', 'ignore', 'pipe'], ...handOver(home) }
  const keeper = spawn('sh', ['-c', KEEPER, binary, 'pgbouncer.ini'], options)
  const exited = once(keeper, 'close')
  let log = ''
  await new Promise((resolve, reject) => {
    keeper.stderr.setEncoding('utf8').on('data', (text) => {
      if ((log += text).includes('process up')) resolve()
    })
    exited.then(() => reject(new Error(`PgBouncer did not start:\n${log}`)), reject)
  })

  return {
    address: { ...target, host: HOST, port },

    async stop() {
      keeper.stdin.destroy()
      await exited
      process.off('exit', removeHome)
      removeHome()
    },
  }
}
