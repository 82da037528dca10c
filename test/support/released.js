// Builds the released commit from this repository's history, for the tests in which a released
// program meets today's, and for the benchmark that compares the two.
import { execFileSync } from 'node:child_process'
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath, pathToFileURL } from 'node:url'

/** Format 1, with protocol 1. */
const RELEASE = 'b01aa14'
const SOURCES = ['lib', 'package.json', 'rollup.config.js', 'tsconfig.json']

const root = fileURLToPath(new URL('../..', import.meta.url))
const modules = join(root, 'node_modules')

/** The directory of the released package. */
export function releasedPackage() {
  return packageAt(RELEASE)
}

/**
 * The directory of the package as of a commit. It lies in node_modules, to find its dependencies.
 * @param {string} hash It names the cached build, so a branch's name will not do.
 */
export function packageAt(hash) {
  const cache = join(modules, '.cache')
  const directory = join(cache, `pactdb-${hash}`)
  if (existsSync(directory)) return directory

  mkdirSync(cache, { recursive: true })
  const draft = mkdtempSync(`${directory}-`)
  try {
    build(hash, draft)
    renameSync(draft, directory)
  } catch (error) {
    rmSync(draft, { recursive: true, force: true })
    // Another test file may have finished the same build first.
    if (!existsSync(directory)) throw error
  }
  return directory
}

/** The URL of one of its modules, such as `'federation/index.js'`. */
export function releasedUrl(module = 'index.js') {
  return pathToFileURL(join(releasedPackage(), 'dist', module)).href
}

function build(hash, cwd) {
  const input = execFileSync('git', ['archive', hash, ...SOURCES], {
    cwd: root,
    maxBuffer: Infinity,
  })
  execFileSync('tar', ['-x'], { cwd, input })
  execFileSync(process.execPath, [join(modules, 'typescript/bin/tsc'), '--noCheck'], { cwd })
  execFileSync(process.execPath, [join(modules, 'rollup/dist/bin/rollup'), '-c', '--silent'], {
    cwd,
  })
}
