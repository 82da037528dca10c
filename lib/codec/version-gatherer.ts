import { copyBytes } from './bytes.js'
import { versionSize, type Version } from './version.js'

/**
 * Copies versions into a buffer, one after another. Versions that were made in a row mostly lie
 * side by side in their slab, and such a run takes only one copy.
 */
export class VersionGatherer {
  readonly #target: Buffer
  #end: number
  /** The current run, which has yet to be copied. It will end at `#end` in the target. */
  #source: Buffer
  #from = 0
  #to = 0

  constructor(target: Buffer, start: number) {
    this.#target = this.#source = target
    this.#end = start
  }

  get end(): number {
    return this.#end
  }

  add({ bytes, at }: Version): void {
    if (bytes !== this.#source || at !== this.#to) {
      this.finish()
      this.#source = bytes
      this.#from = this.#to = at
    }
    const size = versionSize(bytes, at)
    this.#to += size
    this.#end += size
  }

  /** Copies the last run. Returns the offset in the target at which the last version ends. */
  finish(): number {
    const length = this.#to - this.#from
    copyBytes(this.#source, this.#from, length, this.#target, this.#end - length)
    this.#from = this.#to
    return this.#end
  }
}

/** Copies all the versions to `start` in the target, and returns the offset at which they end. */
export function gatherVersions(versions: Iterable<Version>, target: Buffer, start: number): number {
  const gatherer = new VersionGatherer(target, start)
  for (const version of versions) gatherer.add(version)
  return gatherer.finish()
}
