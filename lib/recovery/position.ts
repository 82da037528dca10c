import { POSITION_PATTERN } from '../api/check-options.js'
import { copyBytes, readUint32, readUint48, writeUint32, writeUint48 } from '../base/bytes.js'
import type { Clock } from '../base/clock.js'

// Every commit that writes has a position: an epoch and a number.
//
// Numbers alone would not do. A copy of a directory, or a store that lost its last relaxed commits
// in a power cut, gives the same numbers to other commits. So each writer begins an epoch with a
// random id at its first commit, and one position never names two states.
//
// Invariant: along one branch of history, numbers rise by one for each commit, and neither times
// nor epoch counters ever fall.

/** A stretch of commits by one writer. */
export interface Epoch {
  /** Counts the epochs of a branch. */
  readonly counter: number
  /** Random bytes, in hexadecimal, which tell apart the epochs of different branches. */
  readonly id: string
}

/** Names the state of a store just after one commit. */
export interface Position {
  readonly epoch: Epoch
  /** How many commits the store has had. */
  readonly number: number
}

/** A position, with the time of its commit in milliseconds since 1970. */
export interface TimedPosition extends Position {
  readonly time: number
}

/** The size of an epoch's id. */
export const EPOCH_ID_BYTES = 8
/** A timeline forgets all but this many epochs. */
const MAX_EPOCHS = 256
const MAX_TIME = 2 ** 48 - 1

export function isSamePosition(a: Position, b: Position): boolean {
  return a.number === b.number && isSameEpoch(a.epoch, b.epoch)
}

function isSameEpoch(a: Epoch, b: Epoch): boolean {
  return a.counter === b.counter && a.id === b.id
}

/** Returns the string that users see. Its fields have fixed widths, so `<` follows the commits. */
export function formatPosition({ epoch, number }: Position): string {
  const hex = (value: number, digits: number): string => value.toString(16).padStart(digits, '0')
  return `${hex(epoch.counter, 8)}-${hex(number, 12)}-${epoch.id}`
}

/** Undoes `formatPosition`, and returns `undefined` for any other string. */
export function parsePosition(text: string): Position | undefined {
  const match = POSITION_PATTERN.exec(text)
  if (match === null) return undefined
  const [, counter, number, id] = match
  return { epoch: { counter: parseInt(counter, 16), id }, number: parseInt(number, 16) }
}

/** The size of a position in a file: `u48 number | u48 time | u32 epoch counter | epoch id`. */
export const POSITION_SIZE = 16 + EPOCH_ID_BYTES

/**
 * The epoch id that was last read or written, in both forms. Every batch writes one, and a call
 * into Node to convert it would be a noticeable part of a lone commit.
 */
const lastId = { text: '00'.repeat(EPOCH_ID_BYTES), bytes: Buffer.alloc(EPOCH_ID_BYTES) }

export function writePosition(bytes: Buffer, at: number, position: TimedPosition): void {
  writeUint48(bytes, at, position.number)
  writeUint48(bytes, at + 6, position.time)
  writeUint32(bytes, at + 12, position.epoch.counter)
  if (position.epoch.id !== lastId.text)
    lastId.bytes.write((lastId.text = position.epoch.id), 'hex')
  copyBytes(lastId.bytes, 0, EPOCH_ID_BYTES, bytes, at + 16)
}

export function readPosition(bytes: Buffer, at: number): TimedPosition {
  const isLastId =
    readUint32(bytes, at + 16) === readUint32(lastId.bytes, 0) &&
    readUint32(bytes, at + 20) === readUint32(lastId.bytes, 4)
  if (!isLastId) {
    copyBytes(bytes, at + 16, EPOCH_ID_BYTES, lastId.bytes, 0)
    lastId.text = lastId.bytes.toString('hex')
  }
  const epoch = { counter: readUint32(bytes, at + 12), id: lastId.text }
  return { epoch, number: readUint48(bytes, at), time: readUint48(bytes, at + 6) }
}

/** Returns the position of a store that has had no commit, in an epoch that no other store has. */
export function firstPosition(clock: Clock, id = randomEpochId(clock)): TimedPosition {
  return { epoch: { counter: 0, id }, number: 0, time: timeAfter(clock, 0) }
}

function randomEpochId(clock: Clock): string {
  return clock.randomBytes(EPOCH_ID_BYTES).toString('hex')
}

/** Reads the clock, which may have been set back, and returns no time before `earlier`. */
function timeAfter(clock: Clock, earlier: number): number {
  return Math.min(Math.max(Math.floor(clock.date()), earlier), MAX_TIME)
}

/** The branch of history that a store is on: the last position of each of its recent epochs. */
export class Timeline {
  /** The positions are in the order of their epochs. */
  readonly #epochEnds: TimedPosition[] = []

  /** True until a position has been added, which recovery always does. */
  get isEmpty(): boolean {
    return this.#epochEnds.length === 0
  }

  /** The position of the last commit. */
  get position(): TimedPosition {
    return this.#epochEnds[this.#epochEnds.length - 1]
  }

  /** A copy of the last position of each epoch, oldest first. */
  get epochEnds(): TimedPosition[] {
    return [...this.#epochEnds]
  }

  /** Takes in a position of this branch. Positions may come in any order, as a log is read backwards. */
  add(position: TimedPosition): void {
    const ends = this.#epochEnds
    const { counter } = position.epoch
    let index = ends.length
    while (index > 0 && ends[index - 1].epoch.counter > counter) index--
    if (index === 0 || ends[index - 1].epoch.counter < counter) ends.splice(index, 0, position)
    else if (ends[index - 1].number < position.number) ends[index - 1] = position
    if (ends.length > MAX_EPOCHS) ends.shift()
  }

  /**
   * Says whether the store has been in the state that `position` names. The answer is `undefined`
   * if the position is older than any epoch that is remembered.
   */
  includes({ epoch, number }: Position): boolean | undefined {
    const ends = this.#epochEnds
    if (epoch.counter < ends[0].epoch.counter) return number <= ends[0].number ? undefined : false
    const index = ends.findIndex((end) => isSameEpoch(end.epoch, epoch))
    if (index < 0) return false
    return number <= ends[index].number && (index === 0 || number > ends[index - 1].number)
  }
}

/** Gives positions to the commits of one writer. */
export class Sequencer {
  readonly #clock: Clock
  /** The last position that was given out, whether or not its commit was then saved. */
  #issued: TimedPosition | undefined

  constructor(clock: Clock) {
    this.#clock = clock
  }

  /**
   * Returns the position of the last of `count` commits that follow `last`. The epoch goes on only
   * if `last` is what this call returned before. So a new one begins with the first commit, and
   * also after a failed write, whose positions a reader in another process may have seen.
   */
  next(last: TimedPosition, count: number): TimedPosition {
    const epoch =
      this.#issued !== undefined && isSamePosition(this.#issued, last)
        ? last.epoch
        : { counter: last.epoch.counter + 1, id: randomEpochId(this.#clock) }
    const time = timeAfter(this.#clock, last.time)
    return (this.#issued = { epoch, number: last.number + count, time })
  }
}
