// Reads times and time zones, and the positions that name a point in a store's history.
//
// `Date.parse` would not do: it takes a time without a zone for local time, moves 30 February into
// March, and finds a date in almost any text. Each of those would restore the wrong state.
import { InvalidArgumentError } from 'commander'
import { parsePosition, type Position } from '../engine/index.js'

/** ISO 8601, also with spaces between its parts, as logs and databases print it. */
const TIME =
  /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d)(?::(\d\d)(?:[.,](\d+))?)?)? ?(?:(Z|UTC|GMT)|([+-]\d\d)(?::?(\d\d))?)?$/i

const A_TIME = 'a time with a zone, such as 2026-12-01T09:30:00Z or 2026-12-01T10:30+01:00'
const A_POSITION = 'a position, as pactdb history prints it'

/** Parses an option that takes a time. */
export function timeArgument(text: string): Date {
  return parseTime(text) ?? refuse(`It must be ${A_TIME}.`)
}

/** Parses an option that takes a position. */
export function positionArgument(text: string): Position {
  return parsePosition(text) ?? refuse(`It must be ${A_POSITION}.`)
}

/** Parses an option that takes either. A position stays a string, which is what `restore` takes. */
export function timeOrPositionArgument(text: string): Date | string {
  if (parsePosition(text) !== undefined) return text
  return parseTime(text) ?? refuse(`It must be ${A_TIME}, or ${A_POSITION}.`)
}

/** Returns `undefined` for text that has another form, and throws for a time that is unclear. */
export function parseTime(text: string): Date | undefined {
  const match: (string | undefined)[] | null = TIME.exec(text.trim())
  if (match === null) return undefined
  const [, day = '', clock, seconds = '00', fraction = '', utc, hours, minutes = '00'] = match
  if (clock === undefined) refuse(`It has no time of day. Give ${A_TIME}.`)
  if (utc === undefined && hours === undefined) {
    refuse('It has no zone. Add Z for UTC, or an offset such as +01:00.')
  }
  const local = `${day}T${clock}:${seconds}.${fraction.padEnd(3, '0').slice(0, 3)}`
  const time = new Date(`${local}${hours ?? '+00'}:${minutes}`)
  const exists = !Number.isNaN(time.getTime()) && new Date(`${local}Z`).toJSON() === `${local}Z`
  return exists ? time : refuse('There is no such date, time or offset.')
}

const DAY_MS = 86_400_000
const OFFSET = /^(?:([+-])([01]\d|2[0-3])(?::?([0-5]\d))?(?::(\d\d))?)?$/

/** A place's clocks, or a fixed offset from UTC. */
export interface TimeZone {
  /** Takes what the clocks show, as if that were UTC, and returns when they showed it. */
  resolve(shown: Date): Date
}

/** Parses an option that takes a time zone. */
export function timeZoneArgument(text: string): TimeZone {
  const fixed = /^[+-]/.test(text) ? parseOffset(text) : NaN
  const offsetAt = Number.isNaN(fixed) ? offsetsOf(text) : () => fixed
  return {
    resolve(shown) {
      const time = shown.getTime()
      const offsets = new Set([offsetAt(time - DAY_MS), offsetAt(time + DAY_MS)])
      const fits = [...offsets].filter((offset) => offsetAt(time - offset) === offset)
      if (fits.length === 1) return new Date(time - fits[0])
      const problem = fits.length === 0 ? 'skipped that time' : 'showed that time twice'
      refuse(`The clocks of ${text} ${problem}. Add its offset, such as +01:00.`)
    },
  }
}

/** Returns a function that gives a zone's offset at any time. */
function offsetsOf(timeZone: string): (time: number) => number {
  // `Intl` also takes abbreviations, and BST is Bangladesh to it.
  if (/^(?:UTC|GMT|.+\/.+)$/i.test(timeZone)) {
    try {
      const format = new Intl.DateTimeFormat('en-US', { timeZone, timeZoneName: 'longOffset' })
      return (time) => parseOffset(format.format(time).replace(/^.*GMT/, ''))
    } catch (error) {
      if (!(error instanceof RangeError)) throw error
    }
  }
  refuse('It must be UTC, an offset such as +01:00, or a name such as Europe/Berlin.')
}

/** Returns milliseconds, or NaN for text that is no offset. */
function parseOffset(text: string): number {
  const match: (string | undefined)[] | null = OFFSET.exec(text)
  if (match === null) return NaN
  const [hours, minutes, seconds] = match.slice(2).map((digits) => Number(digits ?? 0))
  return (match[1] === '-' ? -1000 : 1000) * (3600 * hours + 60 * minutes + seconds)
}

function refuse(message: string): never {
  throw new InvalidArgumentError(message)
}
