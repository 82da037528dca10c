import type { Client, Connection as Wire, Submittable } from 'pg'
import { isFatal } from './diagnosis.js'

/** Every client's class has this, though its types do not say so. It spares us an import of `pg`. */
interface ClientClass {
  readonly Query: new (text: string, callback: (error: Error | null) => void) => Submittable
}

/**
 * Writes several simple queries at once, where pg would wait for each answer before the next query.
 * A pooler keeps one backend for a client while any answer is due. Resolves with each one's error.
 */
export function sendPipelined(
  client: Client,
  texts: readonly string[],
): Promise<(Error | undefined)[]> {
  const { Query } = client.constructor as unknown as ClientClass
  const writeAll = (wire: Wire): void => {
    wire.stream.cork()
    for (const text of texts) wire.query(text)
    wire.stream.uncork()
  }
  return new Promise((resolve, reject) => {
    const errors: (Error | undefined)[] = []
    // The next answer may be in the same packet, so its query is queued from within the callback.
    const receiveNext = (): void => {
      if (errors.length === texts.length) return resolve(errors)
      const query = new Query(texts[errors.length], (error) => {
        if (error && isFatal(error)) return reject(error)
        errors.push(error ?? undefined)
        receiveNext()
      })
      query.submit = errors.length === 0 ? writeAll : () => undefined
      client.query(query)
    }
    receiveNext()
  })
}
