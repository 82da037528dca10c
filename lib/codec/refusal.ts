import { messageOf, PactError, quote } from '../errors.js'

/**
 * Says why a part of a value cannot be stored. Each container that the error passes through adds
 * its step to the path, so the final message can say `value.items[3]`.
 */
export class Refusal extends Error {
  readonly #code: 'PACT_INVALID_VALUE' | 'PACT_LIMIT'
  readonly #path: string[] = []

  private constructor(
    code: 'PACT_INVALID_VALUE' | 'PACT_LIMIT',
    message: string,
    options?: ErrorOptions,
  ) {
    super(message, options)
    this.#code = code
  }

  static invalid(what: string, advice = 'Convert it to plain data, or leave it out.'): Refusal {
    return new Refusal('PACT_INVALID_VALUE', `is ${what}, which cannot be stored. ${advice}`)
  }

  static encodeThrew(type: string, cause: unknown): Refusal {
    const message = `cannot be stored, because the encode of the type ${quote(type)} threw: ${messageOf(cause)}`
    return new Refusal('PACT_INVALID_VALUE', message, { cause })
  }

  static unsendable(name: string): Refusal {
    const message =
      `is an instance of ${name}, which cannot be stored at or sent to another node, nor pass to or ` +
      'from a procedure, even with the option types. Use plain data there, and convert it at the ' +
      'node that stores it.'
    return new Refusal('PACT_INVALID_VALUE', message)
  }

  static tooLarge(): Refusal {
    const advice = 'Split the value over several keys.'
    return new Refusal('PACT_LIMIT', `passes the limit of 256 MiB for an encoded value. ${advice}`)
  }

  static tooLong(): Refusal {
    return new Refusal('PACT_LIMIT', 'passes the limit of 100 million elements. Use a typed array.')
  }

  static tooDeep(advice = 'Flatten the value.'): Refusal {
    return new Refusal('PACT_LIMIT', `is nested past the limit of 256 levels. ${advice}`)
  }

  /** Adds a step to the path of a refusal. Other errors come from users' getters, and pass. */
  static within(error: unknown, step: string): unknown {
    if (error instanceof Refusal) error.#path.unshift(step)
    return error
  }

  /** Makes the error that the user sees. `subject` is what the message calls the whole value. */
  toPactError(subject: string): PactError {
    const path = this.#path
    const shown = path.length > 24 ? [...path.slice(0, 12), '…', ...path.slice(-12)] : path
    const options = 'cause' in this ? { cause: this.cause } : {}
    return new PactError(this.#code, `${subject}${shown.join('')} ${this.message}`, options)
  }
}

export function fieldStep(name: string): string {
  return /^[a-z_$][\w$]{0,99}$/i.test(name) ? `.${name}` : `[${quote(name, 100)}]`
}
