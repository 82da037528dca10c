// The errors for a value that cannot be imported. They know nothing of files: the reader that
// catches one adds the line or the offset.

/**
 * JSON or MessagePack that is malformed, or cannot be stored as it stands. The message is for
 * users.
 */
export class InvalidInput extends Error {
  /** The position of the fault in what was being parsed, if the fault has one. */
  readonly offset: number | undefined

  constructor(message: string, offset?: number) {
    super(message)
    this.offset = offset
  }
}

/** The text stops where more must follow. */
export class UnfinishedJson extends InvalidInput {}

/** The value is past one of the limits on size. */
export class TooLarge extends InvalidInput {}

/** An integer that no JavaScript number holds. */
export class RoundedInteger extends InvalidInput {
  /** The number that the integer would be rounded to, which may be infinite. */
  readonly nearest: number

  constructor(message: string, offset: number, nearest: number) {
    super(message, offset)
    this.nearest = nearest
  }
}

/** Names the type of a parsed value, for a message. */
export function describeType(value: unknown): string {
  if (value === null || value === undefined) return String(value)
  if (Array.isArray(value)) return 'an array'
  return typeof value === 'object' ? 'an object' : `a ${typeof value}`
}
