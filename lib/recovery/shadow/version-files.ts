import { MiB } from '../../base/limits.js'
import type { DiskFile } from '../../disk/disk.js'
import { closeQuietly } from '../../disk/files.js'

/** Growth by this much starts a collection. */
const MOST_BALLAST = 64 * MiB

export interface VersionFile {
  readonly generation: number
  readonly path: string
  readonly file: DiskFile
  size: number
}

/** The generations that some snapshots need, and how many have not been released. */
interface Claim {
  readonly oldest: number
  readonly newest: number
  holders: number
  /** Memory that is never touched, as large as the removed files that it keeps. */
  ballast?: Buffer
}

/** Snapshots refer to this and nothing else does, so it is garbage once all of them are. */
interface Lease {
  readonly claim: Claim
}

/**
 * The open files of a version store. One that compaction has emptied loses its name at once, but
 * stays open, and so readable, for as long as a snapshot may need it.
 */
export class VersionFiles {
  /** Oldest first. The last is the one that is written to. */
  #current: VersionFile[]
  readonly #open = new Map<number, VersionFile>()
  readonly #claims = new Set<Claim>()
  readonly #abandoned = new FinalizationRegistry<Claim>((claim) => this.#drop(claim))
  /** For snapshots of the current files. */
  #lease: Lease | undefined
  #closing: Promise<unknown> = Promise.resolve()

  /** Why each listed file that could not be opened was refused, by its generation. */
  readonly openErrors: ReadonlyMap<number, unknown>

  constructor(files: VersionFile[], refusals: ReadonlyMap<number, unknown>) {
    this.#current = files
    this.openErrors = refusals
    for (const file of files) this.#open.set(file.generation, file)
  }

  get current(): readonly VersionFile[] {
    return this.#current
  }

  get newest(): VersionFile {
    return this.#current[this.#current.length - 1]
  }

  get bytes(): number {
    return this.#current.reduce((sum, { size }) => sum + size, 0)
  }

  get(generation: number): VersionFile | undefined {
    return this.#open.get(generation)
  }

  add(file: VersionFile): void {
    this.#current = [...this.#current, file]
    this.#open.set(file.generation, file)
    this.#lease = undefined
  }

  retireBefore(oldestNeeded: number): void {
    this.#current = this.#current.filter(({ generation }) => generation >= oldestNeeded)
    this.#lease = undefined
    this.#closeUnclaimed()
    for (const claim of this.#claims) this.#weigh(claim)
  }

  /** Keeps the current files open until the result is called, or is garbage. */
  hold(): () => void {
    const lease = (this.#lease ??= this.#newLease())
    lease.claim.holders++
    return () => {
      if (--lease.claim.holders === 0) this.#closeUnclaimed()
    }
  }

  async close(): Promise<void> {
    for (const file of this.#open.values()) this.#closeFile(file)
    await this.#closing
  }

  #newLease(): Lease {
    const oldest = this.#current[0].generation
    const lease = { claim: { oldest, newest: this.newest.generation, holders: 0 } }
    this.#claims.add(lease.claim)
    this.#abandoned.register(lease, lease.claim)
    return lease
  }

  /** The garbage collector knows nothing of files, and would not hurry to free a range's. */
  #weigh(claim: Claim): void {
    let kept = 0
    for (const { generation, size } of this.#open.values()) {
      if (generation < this.#current[0].generation && needs(claim, generation)) kept += size
    }
    kept = Math.min(kept, MOST_BALLAST)
    if (kept !== (claim.ballast?.length ?? 0)) claim.ballast = Buffer.allocUnsafeSlow(kept)
  }

  #drop(claim: Claim): void {
    this.#claims.delete(claim)
    this.#closeUnclaimed()
  }

  #closeUnclaimed(): void {
    for (const file of this.#open.values()) {
      const { generation } = file
      if (generation >= this.#current[0].generation) return
      if (![...this.#claims].some((claim) => needs(claim, generation))) this.#closeFile(file)
    }
  }

  #closeFile({ generation, file }: VersionFile): void {
    this.#open.delete(generation)
    this.#closing = this.#closing.then(() => closeQuietly(file))
  }
}

function needs({ oldest, newest, holders }: Claim, generation: number): boolean {
  return holders > 0 && oldest <= generation && generation <= newest
}
