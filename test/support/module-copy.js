import { cpSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { RELEASE } from '../../dist/sharing/open-shared.js'
import { newDirectory } from './stores.js'

const ROOT = new URL('../../', import.meta.url)

/** Loads a second copy of the package, as a bundler makes one, which claims to be this release. */
export function copyOfModule(release = RELEASE) {
  const place = newDirectory()
  cpSync(new URL('dist', ROOT), join(place, 'dist'), { recursive: true })
  for (const name of ['package.json', 'node_modules'])
    symlinkSync(new URL(name, ROOT), join(place, name))
  const file = join(place, 'dist/sharing/open-shared.js')
  writeFileSync(file, readFileSync(file, 'utf8').replace(RELEASE, release))
  return import(pathToFileURL(join(place, 'dist/index.js')))
}
