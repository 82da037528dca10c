import { afterPrefix } from '../codec/key-range.js'
import { secondSpaceKey } from '../codec/keys.js'
import { isInSecondSpace, VERSION_HEADER, versionSize, type Version } from '../codec/version.js'
import type { CurrentObjects } from '../objects/objects.js'
import type { Copy } from './recovery-manager.js'

// Where a store keeps its commit tokens, which engine/commit-tokens.ts explains. Tokens are about the
// processes that use one directory, and are no part of its data. So they count in no size that users
// see or limit, and go into no copy. Every other kind of the second key space is data.

/** The first byte of a token's key. */
export const TOKEN_KIND = 2
/** The key of each token that is an object begins with this. */
export const TOKEN_KEY_PREFIX = secondSpaceKey(TOKEN_KIND, '')
/** The id of each token that is a metadata record begins with this. */
export const TOKEN_RECORD_PREFIX = 'token '
/** The id of the metadata record that lists the clients most recently found dead. */
export const DEAD_CLIENTS = 'dead clients'

const TOKEN_KEYS = { from: TOKEN_KEY_PREFIX, to: afterPrefix(TOKEN_KEY_PREFIX) }

/** True for a version that writes or deletes a token. */
export function isToken({ bytes, at }: Version): boolean {
  return isInSecondSpace(bytes, at) && bytes[at + VERSION_HEADER] === TOKEN_KIND
}

/** The size of the objects without the tokens, of which there is one for each commit that was in flight. */
export function liveBytesOf(objects: CurrentObjects): number {
  let size = objects.bytes
  if (objects.secondSpaceSize === 0) return size
  try {
    const cursor = objects.cursor(TOKEN_KEYS, false)
    for (let token = cursor.next(); token !== undefined; token = cursor.next())
      size -= versionSize(token.bytes, token.at)
  } catch {
    // Statistics must work on a damaged store, so the tokens of an unreadable page stay counted.
  }
  return size
}

/** Returns the same contents with no token, and no record of clients. */
export function withoutTokens(copy: Copy): Copy {
  const next = (): Version | undefined => {
    let version = copy.objects.next()
    while (version !== undefined && isToken(version)) version = copy.objects.next()
    return version
  }
  const records = [...copy.metadata].filter(
    ([id]) => id !== DEAD_CLIENTS && !id.startsWith(TOKEN_RECORD_PREFIX),
  )
  return { ...copy, objects: { next }, metadata: new Map(records) }
}
