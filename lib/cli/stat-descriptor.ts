import { fstatSync, type BigIntStats } from 'node:fs'

/**
 * Use this for a descriptor that may be a pipe or a socket. A plain `fstatSync` leaves its result
 * in a buffer that Node's `realpathSync` consults by mistake: if it shows a pipe, links are no
 * longer followed, and a package that pnpm has linked cannot find its dependencies when it is
 * imported later. Results in bigints go to another buffer.
 */
export function statDescriptor(fd: number): BigIntStats {
  return fstatSync(fd, { bigint: true })
}
