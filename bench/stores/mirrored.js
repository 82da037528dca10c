import { join } from 'node:path'

/** Both copies go inside the one directory, so that they are removed together. */
export function mirrored(openStore) {
  return (directory, options) =>
    openStore(join(directory, 'main'), { ...options, mirror: join(directory, 'mirror') })
}
