import type { LockName } from './lock-names.js'

/** Something that the kernel holds for a writer, and lets go the moment that the writer dies. */
export interface Guard {
  readonly kind: 'held'
  /** The name for this writer's lease. */
  readonly name: LockName
  /** True only if this guard could not have been taken while that lease's writer was alive. */
  provesDead(lease: LockName): boolean
  isIntact(): boolean
  release(): Promise<void>
}

export type GuardOutcome =
  | Guard
  /** A live process has the guard. Only a socket tells that process's lock name. */
  | { readonly kind: 'busy'; readonly stem?: string }
  /** Another process was taking the guard at the same moment, and both may have withdrawn. */
  | { readonly kind: 'collision' }
