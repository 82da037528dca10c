import { execFileSync, fork } from 'node:child_process'
import { once } from 'node:events'

// Reading extra certificates would add to the start of Node alone.
export const CHILD_ENV = { ...process.env, NODE_EXTRA_CA_CERTS: undefined }

const children = new Set()
process.on('exit', () => children.forEach((child) => child.kill('SIGKILL')))

/** A child that does not outlive the benchmark. */
export function adopt(child) {
  children.add(child)
  const exited = once(child, 'exit').finally(() => children.delete(child))
  return {
    exited,
    signal: (name) => child.kill(name),
    async kill() {
      child.kill('SIGKILL')
      await exited
    },
    residentMegabytes: () =>
      (Number(execFileSync('ps', ['-o', 'rss=', '-p', String(child.pid)])) * 1024) / 1e6,
  }
}

export function startStore(name, directory) {
  const execArgv = name === 'nedb' ? ['--max-old-space-size=8192'] : []
  return startChild(name, new URL('store-process.js', import.meta.url), [name, directory], execArgv)
}

/**
 * Runs a module that calls `serve`. Ask it one thing at a time.
 * @param {string} name
 * @param {URL} module
 * @param {string[]} [words]
 * @param {string[]} [execArgv]
 */
export async function startChild(name, module, words = [], execArgv = []) {
  const child = fork(module, words, { env: CHILD_ENV, execArgv })
  const adopted = adopt(child)
  const answer = () =>
    Promise.race([
      once(child, 'message').then(([{ result }]) => result),
      adopted.exited.then(([code]) => {
        throw new Error(`The process of ${name} ended with the code ${code}`)
      }),
    ])
  // How long Node and the modules took to load, before the store began to open.
  const startupMs = await answer()
  return {
    startupMs,
    ...adopted,
    ask(command, settings) {
      child.send({ command, ...settings })
      return answer()
    },
  }
}
