import { join, resolve, sep } from 'node:path'
import { overlap, realPathOf, nodeDisk } from '../../engine/index.js'

// A path may be named by a link, and need not exist.

/** Whether they are the same, or one lies within the other. */
export async function areNested(one: string, other: string): Promise<boolean> {
  return overlap(await real(one), await real(other))
}

/** Also if both are the same. */
export async function isWithin(inner: string, outer: string): Promise<boolean> {
  return join(await real(inner), sep).startsWith(join(await real(outer), sep))
}

async function real(path: string): Promise<string> {
  return resolve(await realPathOf(nodeDisk, path))
}
