export { setImmediate as turn, setTimeout as sleep } from 'node:timers/promises'
import { setTimeout as sleep } from 'node:timers/promises'

/** A promise that the test resolves with `open()`. */
export function latch() {
  let open
  const promise = new Promise((resolve) => (open = resolve))
  return Object.assign(promise, { open })
}

/** Each call waits until there have been `count`. Later calls, as from a retry, pass at once. */
export function barrier(count) {
  const all = latch()
  return () => {
    if (--count === 0) all.open()
    return all
  }
}

/** Only for a promise that must not settle, so that a slow machine cannot fail the test. */
export function isPending(promise) {
  const settled = () => false
  return Promise.race([promise.then(settled, settled), sleep(30, true)])
}

export async function until(condition) {
  while (!(await condition())) await sleep(2)
}

export async function collect(iterable) {
  const items = []
  for await (const item of iterable) items.push(item)
  return items
}

export function times(count, make) {
  return Array.from({ length: count }, (_, i) => make(i))
}

/** `'ok'`, or the code of the error. */
export function outcome(promise) {
  return promise.then(
    () => 'ok',
    (error) => error.code ?? error.name,
  )
}
