import type { EncryptionOptions, Progress } from './options.js'

/** The options of `verify`. */
export interface VerifyOptions {
  /** The keys of an encrypted store. */
  encryption?: EncryptionOptions | undefined
  /** Called as files are read (`'recovery'`, `'scan'`), and as values (`'verify'`) and `'indexes'` are checked. */
  onProgress?: ((progress: Progress) => void) | undefined
}

/** What `verify` found. */
export interface VerifyResult {
  /** True if there are no problems. A torn tail, which a crash can leave, is not a problem. */
  ok: boolean
  /** The damage that was found. In a log, only the first damaged place is listed, and in collections the first 1,000 problems. */
  problems: Problem[]
  /** The size of a torn tail, if there is one. The next writer to open the store will trim it. */
  tornBytes?: number
}

/** Something that is damaged or missing. */
export interface Problem {
  /** A description for people. Its wording may change. */
  message: string
  /** The path of the damaged file, if the problem lies in one. */
  file?: string
  /** Where the damage begins in that file, in bytes. */
  offset?: number
}
