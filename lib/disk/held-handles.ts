import { open, type FileHandle } from 'node:fs/promises'

// Keeps open file handles from being garbage collected. A store that is dropped without `close()`
// stays open and locked. Node would otherwise close its handles in a collection: with a warning,
// and from version 25 on with an error.
const held = new Set<FileHandle>()

/** Opens a handle that stays open until `closeHeld`. */
export async function openHeld(...args: Parameters<typeof open>): Promise<FileHandle> {
  const handle = await open(...args)
  held.add(handle)
  return handle
}

/** Closes a handle from `openHeld`. */
export function closeHeld(handle: FileHandle): Promise<void> {
  held.delete(handle)
  return handle.close()
}
