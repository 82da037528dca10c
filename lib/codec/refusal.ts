import { PactError, quote } from '../errors.js'

/**
 * Says why a part of a value cannot be stored. Each container that the error passes through adds
 * its step to the path, so the final message can say `value.items[3]`.
 */
export class Refusal extends Error {
  readonly #code: 'PACT_INVALID_VALUE' | 'PACT_LIMIT'
  readonly #path: string[] = []

  private constructor(code: 'PACT_INVALID_VALUE' | 'PACT_LIMIT', message: string) {
    super(message)
    this.#code = code
  }

  static invalid(what: string, advice = 'Convert it to plain data, or leave it out.'): Refusal {
    return new Refusal('PACT_INVALID_VALUE', `is ${what}, which cannot be stored. ${advice}`)
  }

  static tooLarge(): Refusal {
    const advice = 'Split the value over several keys.'
    return new Refusal('PACT_LIMIT', `passes the limit of 256 MiB for an encoded value. ${advice}`)
  }

  static tooLong(): Refusal {
    return new Refusal('PACT_LIMIT', 'passes the limit of 100 million elements. Use a typed array.')
  }

  static tooDeep(): Refusal {
    return new Refusal('PACT_LIMIT', 'is nested past the limit of 256 levels. Flatten the value.')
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
    return new PactError(this.#code, `${subject}${shown.join('')} ${this.message}`)
  }
}

export function fieldStep(name: string): string {
  return /^[a-z_$][\w$]{0,99}$/i.test(name) ? `.${name}` : `[${quote(name, 100)}]`
}
