import { spawnSync } from 'node:child_process'
import { existsSync, mkdirSync, readdirSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { findPostgres as findPrograms } from '../test/support/servers/postgres.js'

const BENCH = import.meta.dirname
const REDIS = join(BENCH, '.redis')
const REDIS_PACKAGES = ['redis-server', 'redis-tools', 'libjemalloc2', 'liblzf1']

function succeeds(command, words, options) {
  return spawnSync(command, words, { cwd: BENCH, stdio: 'ignore', ...options }).status === 0
}

export function installNodePeers(say) {
  if (succeeds('npm', ['ls'])) return
  say('installing the peers; better-sqlite3 may compile for some minutes')
  if (!succeeds('npm', ['ci'], { stdio: ['ignore', 2, 2] }))
    throw new Error('npm ci failed in bench/')
}

/** True if a peer's package is there. It installs nothing. */
export function isInstalled(name) {
  const folders = createRequire(import.meta.url).resolve.paths(name) ?? []
  return folders.some((folder) => existsSync(join(folder, name)))
}

/** The system's Redis, or else Debian's, unpacked here so that no service is installed. */
export function findRedis(say) {
  if (succeeds('redis-server', ['--version'])) return { command: 'redis-server', env: process.env }
  const command = join(REDIS, 'usr/bin/redis-server')
  if (!existsSync(command)) {
    say('fetching Redis')
    mkdirSync(REDIS, { recursive: true })
    const download = () => succeeds('apt-get', ['download', ...REDIS_PACKAGES], { cwd: REDIS })
    if (!download() && succeeds('apt-get', ['update'])) download()
    for (const name of readdirSync(REDIS).filter((file) => file.endsWith('.deb'))) {
      succeeds('dpkg', ['--extract', name, '.'], { cwd: REDIS })
    }
  }
  const libraries = join(REDIS, 'usr/lib')
  const folders = existsSync(libraries) ? readdirSync(libraries) : []
  const env = {
    ...process.env,
    LD_LIBRARY_PATH: folders.map((name) => join(libraries, name)).join(':'),
  }
  if (succeeds(command, ['--version'], { env })) return { command, env }
  say('Redis is left out: install redis-server to include it')
  return undefined
}

/** The folder of PostgreSQL's server programs. */
export function findPostgres(say) {
  const found = findPrograms()
  if (!found)
    say('PostgreSQL is left out of the federation figures: install postgresql to include it')
  return found
}
