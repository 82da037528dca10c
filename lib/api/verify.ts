import type { Progress } from './options.js'

/** The options of `verify`. */
export interface VerifyOptions {
  /** Called as files are read (`'recovery'`, `'scan'`) and as values are checked (`'verify'`). */
  onProgress?: ((progress: Progress) => void) | undefined
}

/** What `verify` found. */
export interface VerifyResult {
  /** Whether there are no problems. A torn tail, as a crash leaves, is none. */
  ok: boolean
  /** Of damage to a log, only the first is listed. */
  problems: Problem[]
  /** The size of a torn tail, if there is one. The next writer to open the store will trim it. */
  tornBytes?: number
}

/** Something that is damaged or missing. */
export interface Problem {
  /** For people. It may change. */
  message: string
  /** Where, if it is a part of a file. */
  file?: string
  /** In that file, in bytes. */
  offset?: number
}
