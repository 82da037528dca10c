// @ts-check
import { spawnSync } from 'node:child_process'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { packageAt, releasedPackage } from '../test/support/released.js'
import { accepting } from './flags.js'

const ROOT = join(import.meta.dirname, '..')

/** Reads a flag that names a build. */
export const readBuild = accepting(
  'today, released or a commit',
  (/** @type {string} */ text) => text === 'today' || text === 'released' || hashOf(text) !== '',
)

/**
 * The directory of a build's modules. Any but today's is built from git on first use.
 * @param {string} build What `readBuild` accepts.
 */
export function distOf(build) {
  if (build === 'today') return join(ROOT, 'dist')
  return join(build === 'released' ? releasedPackage() : packageAt(hashOf(build)), 'dist')
}

/**
 * The hash of the commit that git knows by this name, or an empty string.
 * @param {string} name
 */
function hashOf(name) {
  const words = ['rev-parse', '--verify', '--quiet', '--end-of-options', `${name}^{commit}`]
  return spawnSync('git', words, { cwd: ROOT, encoding: 'utf8' }).stdout.trim()
}

/** @type {(dist: string) => Promise<typeof import('pactdb')>} */
export const importEngine = (dist) => import(pathToFileURL(join(dist, 'index.js')).href)

/** @type {(dist: string) => Promise<typeof import('pactdb/federation')>} */
export const importFederation = (dist) =>
  import(pathToFileURL(join(dist, 'federation/index.js')).href)
