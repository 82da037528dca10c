// One long-lived process that owns every store of a test file, so that the tests' own are attached.
import { fileURLToPath } from 'node:url'
import { startChild } from './children.js'

/** Runs in the child. Each line is a call, and each answer has the warnings since the last one. */
async function serve({ open, say }) {
  const { createInterface } = await import('node:readline')
  const stores = new Map()
  const perform = async ({ id, directory, options }) => {
    if (directory !== undefined) {
      const warnings = []
      const onWarning = ({ code, message }) => warnings.push({ code, message })
      stores.set(id, await open(directory, { ...options, shared: true, onWarning }))
      return warnings
    }
    await stores.get(id).close()
    stores.delete(id)
  }
  // JSON has no `Infinity`.
  for await (const line of createInterface(process.stdin))
    await perform(JSON.parse(line, (_, value) => value ?? Infinity)).then(
      (warnings) => say({ warnings }),
      (error) => say({ failure: error.stack }),
    )
}

/**
 * Starts the process. Returns a function that has it open a store, and then attaches with `opener`.
 * Closing that store closes the owner's too, so that the next open recovers from the files.
 */
export function startOwner(t) {
  const child = startChild(t, serve)
  const ask = (call) => {
    child.tell(JSON.stringify(call))
    return child.next()
  }
  let lastId = 0

  return async (opener, location, options) => {
    const id = ++lastId
    const directory = String(location).startsWith('file:') ? fileURLToPath(location) : location
    const { warnings, failure } = await ask({ id, directory, options })
    // What the owner cannot open, this process must refuse too, and with an error of its own.
    const db = await opener(location, { ...options, shared: true })
    if (db.role !== 'attached') throw new Error(`The store is not attached: ${failure}`)
    for (const warning of warnings) options.onWarning?.(warning)
    return closingWith(db, async () => {
      const { failure } = await ask({ id })
      if (failure) throw new Error(failure)
    })
  }
}

/**
 * Opens an owner in this process too, and attaches to it. `opener` must give each open an
 * environment of its own, as a `FaultyDisk` does, which then stands for the disk of both.
 */
export async function attachBesideOwner(opener, directory, options) {
  const open = () => opener(directory, { ...options, shared: true })
  const [owner, db] = [await open(), await open()]
  if (db.role !== 'attached') throw new Error('The store is not attached')
  return closingWith(db, () => owner.close())
}

function closingWith(db, closeOwner) {
  const close = db.close.bind(db)
  let closing
  db.close = () => (closing ??= close().finally(closeOwner))
  return db
}
