import type { EncryptionOptions, Progress } from './options.js'
import type { Problem } from './verify.js'

/** The options of `salvage`. */
export interface SalvageOptions {
  /** The keys of an encrypted store. The new store is encrypted with `key`. */
  encryption?: EncryptionOptions | undefined
  /** Called as the files are searched (`'scan'`), and as the new store is written (`'salvage'`). */
  onProgress?: ((progress: Progress) => void) | undefined
}

/** What `salvage` saved, and what it could not. */
export interface SalvageResult {
  /** The number of objects in the new store. */
  objects: number
  /** The number of records in the new store's collections, if there are any. */
  records?: number
  /** The ids of the prepared transactions in the new store. */
  inDoubt: string[]
  /** What could not be saved. If this is empty, nothing was lost. */
  lost: Problem[]
  /** What was put right with no loss, if anything, such as an index that was made again from its records. */
  repaired?: Problem[]
  /**
   * True if the new store is a state that the old one once had, though perhaps not its last. False
   * if transactions are missing from between others, or objects are missing or out of date.
   */
  consistent: boolean
}
