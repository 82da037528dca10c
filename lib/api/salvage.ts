import type { Progress } from './options.js'
import type { Problem } from './verify.js'

/** The options of `salvage`. */
export interface SalvageOptions {
  /** Called as the files are searched (`'scan'`), and as the new store is written (`'salvage'`). */
  onProgress?: ((progress: Progress) => void) | undefined
}

/** What `salvage` saved, and what it could not. */
export interface SalvageResult {
  /** How many the new store has. */
  objects: number
  /** The ids of the prepared transactions that it has. */
  inDoubt: string[]
  /** What could not be saved. If this is empty, nothing was lost. */
  lost: Problem[]
  /**
   * Whether the new store is a state that the old one once had, if perhaps not its last. If not,
   * some transactions are missing from between others, or some objects are missing or out of date.
   */
  consistent: boolean
}
