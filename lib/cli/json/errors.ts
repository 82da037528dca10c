/** Text that is not JSON, or JSON that cannot be taken as it stands. The message is for users. */
export class JsonError extends Error {
  /** Where in the text, if it is about one place. */
  readonly offset: number | undefined

  constructor(message: string, offset?: number) {
    super(message)
    this.offset = offset
  }
}

/** The text stops where more must follow. */
export class UnfinishedJson extends JsonError {}

/** The JSON is past one of the limits on size. */
export class TooLarge extends JsonError {}

/** An integer that no JavaScript number holds. */
export class RoundedInteger extends JsonError {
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
