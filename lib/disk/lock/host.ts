import { readFile, readlink } from 'node:fs/promises'

// What Linux tells a process about where it runs. Each answer is `undefined` on other systems, and
// where /proc is hidden, as it is under Node's permission model.

/** Containers have host names of their own, but most share the kernel's boot id. */
export function bootId(): Promise<string | undefined> {
  return readFile('/proc/sys/kernel/random/boot_id', 'utf8').catch(() => undefined)
}

export function namespaceId(kind: 'net' | 'pid'): Promise<string | undefined> {
  return readlink(`/proc/self/ns/${kind}`).catch(() => undefined)
}
