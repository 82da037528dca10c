// Writers in processes of their own, for the tests of the lock.
import { readdirSync } from 'node:fs'
import { ENTRY, startChild } from './children.js'

async function main({ say, hear }, entry, directory, options) {
  const { open } = await import(entry)
  const db = await open(directory, { recovery: process.env.RECOVERY, ...options }).catch(
    ({ code, message }) => say({ code, message, pid: process.pid }) && undefined,
  )
  if (db === undefined) return
  process.on('SIGTERM', () => db.close().then(() => process.exit()))
  say({ code: 'ok', size: db.size, pid: process.pid })
  while (await hear()) {
    const written = db.put(`${process.pid}-${db.size}`, 'x'.repeat(100))
    say(
      await written.then(
        () => 'ok',
        (error) => error.code,
      ),
    )
  }
}

/**
 * Resolves once a new process has tried to open the store, with `code` (`'ok'` or the error's),
 * `message`, `size` and `pid`. `prepare` is a function that runs there before pactdb is imported,
 * and is sent as text. The other settings are those of `startChild`.
 */
export async function startWriter(t, directory, settings = {}) {
  const { entry = ENTRY, options = {}, prepare = [], flags = [], ...rest } = settings
  const imports = [prepare]
    .flat()
    .map((step) => `--import=data:text/javascript,${encodeURIComponent(`await (${step})()`)}`)
  const child = startChild(t, main, [entry, directory, options], {
    ...rest,
    flags: [...flags, ...imports],
  })
  return {
    ...child,
    ...(await child.next()),
    /** Adds one object, and resolves with `'ok'` or the error's code. */
    put() {
      child.tell()
      return child.next()
    },
    close() {
      child.signal('SIGTERM')
      return child.exited
    },
  }
}

export function lockFiles(directory) {
  return readdirSync(directory).filter((name) => /\.(sock|bind|lease)$/.test(name))
}

/**
 * For `prepare`. It fails the process if it watches another writer's lease, so an open that
 * succeeds has been decided by the kernel, with no wait.
 */
export async function forbidWatching() {
  const { promises } = await import('node:fs')
  const { readdir } = promises
  promises.readdir = (path, ...rest) => {
    if (String(path).endsWith('.lease')) throw new Error('a lease was watched')
    return readdir(path, ...rest)
  }
  ;(await import('node:module')).syncBuiltinESMExports()
}
