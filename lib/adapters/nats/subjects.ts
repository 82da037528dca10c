import { isName } from '../../network/names.js'

/**
 * One node's subjects, `<prefix>.<to>.<from>`. A name is always one token, so two prefixes never
 * share a subject, even if one begins with the other.
 */
export class Subjects {
  readonly prefix: string
  readonly #own: string

  constructor(prefix: string, name: string) {
    this.prefix = prefix
    this.#own = tokenOf(name)
  }

  get incoming(): string {
    return `${this.prefix}.${this.#own}.*`
  }

  get outgoing(): string {
    return `${this.prefix}.*.${this.#own}`
  }

  /** Within `incoming`, but from no name. */
  get fromServer(): string {
    return `${this.prefix}.${this.#own}.~`
  }

  to(peer: string): string {
    return `${this.prefix}.${tokenOf(peer)}.${this.#own}`
  }

  from(peer: string): string {
    return `${this.prefix}.${this.#own}.${tokenOf(peer)}`
  }
}

/** Throws unless the last token is a name in its one spelling, on which permissions depend. */
export function senderOf(subject: string): string {
  const token = subject.slice(subject.lastIndexOf('.') + 1)
  const name = decodeURIComponent(token)
  if (isName(name) && tokenOf(name) === token) return name
  throw new Error("its subject does not end in a node's name")
}

function tokenOf(name: string): string {
  return name.replace(/[^\w-]+/gu, (others) =>
    Buffer.from(others).toString('hex').toUpperCase().replace(/../g, '%$&'),
  )
}
