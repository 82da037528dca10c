import { fdatasync, fdatasyncSync, openSync, writeSync } from 'node:fs'
import { promisify } from 'node:util'

const syncInBackground = promisify(fdatasync)

/** Returns a function that makes the decision to commit a transaction durable. */
export function openDecisionFile(path) {
  const file = openSync(path, 'a')
  let ids = []
  let lastSync = Promise.resolve()

  function flush(isAlone) {
    writeSync(file, `${ids.join('\n')}\n`)
    ids = []
    // With nobody else to serve, the way through the thread pool would only cost time.
    return isAlone ? fdatasyncSync(file) : syncInBackground(file)
  }

  // Decisions that come during one sync share the next.
  return (id, isAlone) => {
    if (ids.push(id) === 1) lastSync = lastSync.then(() => flush(isAlone))
    return lastSync
  }
}
