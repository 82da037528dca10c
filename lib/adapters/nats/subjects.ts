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

  /** The wildcard for every message to this node. */
  get incoming(): string {
    return `${this.prefix}.${this.#own}.*`
  }

  /** The wildcard for every message from this node. */
  get outgoing(): string {
    return `${this.prefix}.*.${this.#own}`
  }

  /**
   * A reply subject for the server's own notices. It matches `incoming`, but `~` is no node's
   * token.
   */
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

/**
 * Returns the name of a message's sender. Throws unless the subject ends in the canonical spelling
 * of a name, since the server's permissions depend on that spelling.
 */
export function senderOf(subject: string): string {
  const token = subject.slice(subject.lastIndexOf('.') + 1)
  const name = decodeURIComponent(token)
  if (isName(name) && tokenOf(name) === token) return name
  throw new Error("its subject does not end in a node's name")
}

/** Percent-encodes a name, so that it is one token with no wildcard in it. */
function tokenOf(name: string): string {
  return name.replace(/[^\w-]+/gu, (others) =>
    Buffer.from(others).toString('hex').toUpperCase().replace(/../g, '%$&'),
  )
}
