import { addAbortListener } from 'node:events'
import type { Cancel } from './clock.js'

const listened = new WeakMap<AbortSignal, { callbacks: Set<() => void>; listener: Disposable }>()

/**
 * Calls back when a signal fires, which must not have fired yet. All callbacks share one listener,
 * because Node warns of a leak past ten, and walks through all of them to add another.
 */
export function onAbort(signal: AbortSignal, callback: () => void): Cancel {
  const callbacks = listened.get(signal)?.callbacks ?? new Set()
  if (callbacks.size === 0) {
    const listener = addAbortListener(signal, () => {
      for (const waiting of callbacks) waiting()
    })
    listened.set(signal, { callbacks, listener })
  }
  callbacks.add(callback)
  return () => {
    if (!callbacks.delete(callback) || callbacks.size > 0) return
    listened.get(signal)?.listener[Symbol.dispose]()
    listened.delete(signal)
  }
}
