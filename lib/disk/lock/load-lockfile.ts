import type { lock } from 'proper-lockfile'
import { ignore } from '../../base/promises.js'
import { messageOf } from '../../errors.js'

interface Lockfile {
  readonly lock: typeof lock
}

let loading: Promise<Lockfile> | undefined

/**
 * Loads proper-lockfile, and takes back the signal handlers that it installs to tidy up. They would
 * cut an application's own shutdown short, and keep a busy process from being stopped. A lease that
 * stays behind does no harm.
 */
export function loadLockfile(): Promise<Lockfile> {
  return (loading ??= load().catch(explainFailure))
}

function explainFailure(cause: unknown): never {
  const message =
    `the package proper-lockfile could not be loaded (${messageOf(cause)}). Install pactdb with ` +
    'its dependencies. In a bundle that is an ES module, define require, or leave pactdb external'
  throw new Error(message, { cause })
}

async function load(): Promise<Lockfile> {
  // Once a handler for it has come and gone, a write past the file size limit would be fatal.
  if (process.platform !== 'win32') process.on('SIGXFSZ', ignore)
  const { default: signalExit } = await import('signal-exit')
  const hooks = Reflect.get(process, '__signal_exit_emitter__') as NodeJS.EventEmitter | undefined
  const countHooks = (): number =>
    ['exit', 'afterexit'].flatMap((event) => hooks?.listeners(event) ?? []).length
  const before = countHooks()
  const { default: lockfile } = await import('proper-lockfile')
  // An application that uses either package itself has asked for the handlers.
  if (before === 0 && countHooks() === 1) {
    signalExit.unload?.()
    // It may yet come to, so the tidying at a normal exit stays.
    const [tidyUp] = (hooks?.listeners('exit') ?? []) as (() => void)[]
    process.on('exit', () => tidyUp())
  }
  return lockfile
}
