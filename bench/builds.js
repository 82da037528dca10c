// @ts-check
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { releasedPackage } from '../test/support/released.js'

export const BUILDS = ['today', 'released']

/**
 * The directory of a build's modules. The released one is built from git on first use.
 * @param {string} build One of `BUILDS`.
 */
export function distOf(build) {
  return join(build === 'released' ? releasedPackage() : join(import.meta.dirname, '..'), 'dist')
}

/** @type {(dist: string) => Promise<typeof import('pactdb')>} */
export const importEngine = (dist) => import(pathToFileURL(join(dist, 'index.js')).href)

/** @type {(dist: string) => Promise<typeof import('pactdb/federation')>} */
export const importFederation = (dist) =>
  import(pathToFileURL(join(dist, 'federation/index.js')).href)
