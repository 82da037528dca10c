import {
  createCipheriv,
  createDecipheriv,
  createHmac,
  createSecretKey,
  hkdfSync,
  type KeyObject,
} from 'node:crypto'
import { viewOf } from '../../base/bytes.js'
import type { Clock } from '../../base/clock.js'
import { KiB } from '../../base/limits.js'

// The keys of an encrypted store, and the only calls of a cipher. docs/internals/encryption.md
// says what is encrypted, and what each part is bound to.
//
// A user's key encrypts nothing itself. HKDF derives from it a *key check*, by which a file's
// header names that key, and two keys for each file: one for AES-256-GCM, and one for HMAC-SHA-256.
//
// Invariants:
//
// - Every nonce is random. An offset is written again after a trim or a failed write, and in each
//   copy of a directory, so a nonce that came from an offset would repeat.
// - Keys are held only as `KeyObject`s in private fields, where no logger or inspector prints them.

const ALGORITHM = 'aes-256-gcm'
const KEY_SIZE = 32
const NONCE_SIZE = 12
/** The size of a tag, of either GCM or HMAC. */
export const TAG_SIZE = 16
/** What encryption adds to a plaintext: the nonce and the tag. */
export const CIPHER_OVERHEAD = NONCE_SIZE + TAG_SIZE

/** Nonces are drawn in bulk, because one draw costs nearly as much as encrypting a page. */
const NONCES_PER_DRAW = 256
/** Node returns a new buffer from each step of a cipher, so large texts are taken in chunks. */
const CHUNK = 64 * KiB

/** What a file is for. Files of different kinds never share a key. */
export type FileKind = 'log' | 'shadow' | 'history' | 'scratch'

/**
 * The first byte of all associated data, so that one part of a file cannot pass for another.
 */
export const Purpose = { frame: 1, page: 2, spareShapes: 3 } as const

/** The user's keys: the current one for new files, and previous ones for files that exist. */
export class Keyring {
  /** The key check of each key, beginning with the current one. None is zero. */
  readonly keyChecks: readonly number[]
  readonly #keys: readonly KeyObject[]
  readonly #clock: Clock
  #nonces: Buffer = Buffer.alloc(0)
  #noncesUsed = 0

  /** The keys are copied, so the caller may wipe its own. */
  constructor(clock: Clock, current: Uint8Array, previous: readonly Uint8Array[] = []) {
    this.#clock = clock
    this.#keys = [current, ...previous].map((key) => createSecretKey(key))
    this.keyChecks = this.#keys.map((key) => derive(key, 'key check', 4).readUInt32LE() || 1)
  }

  /** True during a rotation. */
  get hasPreviousKeys(): boolean {
    return this.#keys.length > 1
  }

  /** Derives the cipher of a file, or returns `undefined` if no key has this key check. */
  cipherFor(
    keyCheck: number,
    kind: FileKind,
    generation: number,
    salt: number,
  ): FileCipher | undefined {
    const index = this.keyChecks.indexOf(keyCheck)
    if (index < 0) return undefined
    const keys = derive(this.#keys[index], `${kind} ${generation} ${salt}`, 2 * KEY_SIZE)
    const cipher = new FileCipher(keys, index === 0, this.#nextNonce)
    keys.fill(0)
    return cipher
  }

  readonly #nextNonce = (): Uint8Array => {
    if (this.#noncesUsed * NONCE_SIZE === this.#nonces.length) {
      this.#nonces = this.#clock.randomBytes(NONCES_PER_DRAW * NONCE_SIZE)
      this.#noncesUsed = 0
    }
    return viewOf(this.#nonces, this.#noncesUsed++ * NONCE_SIZE, NONCE_SIZE)
  }
}

function derive(key: KeyObject, label: string, length: number): Buffer {
  return Buffer.from(hkdfSync('sha256', key, '', `pactdb ${label}`, length))
}

/** Encrypts and authenticates the parts of one file. */
export class FileCipher {
  /** False if the file is under one of the previous keys. */
  readonly hasCurrentKey: boolean
  readonly #cipherKey: KeyObject
  readonly #macKey: KeyObject
  readonly #nextNonce: () => Uint8Array

  constructor(keys: Buffer, hasCurrentKey: boolean, nextNonce: () => Uint8Array) {
    this.hasCurrentKey = hasCurrentKey
    this.#cipherKey = createSecretKey(keys.subarray(0, KEY_SIZE))
    this.#macKey = createSecretKey(keys.subarray(KEY_SIZE))
    this.#nextNonce = nextNonce
  }

  /** Writes the ciphertext, the nonce and the tag to `into`, from `at` on. */
  encrypt(plaintext: Uint8Array, associated: readonly Uint8Array[], into: Buffer, at: number) {
    const nonce = this.#nextNonce()
    const cipher = createCipheriv(ALGORITHM, this.#cipherKey, nonce)
    for (const part of associated) cipher.setAAD(part)
    runInChunks(cipher, plaintext, into, at)
    cipher.final()
    into.set(nonce, at + plaintext.length)
    into.set(cipher.getAuthTag(), at + plaintext.length + NONCE_SIZE)
  }

  /**
   * Decrypts what `encrypt` wrote into `into`, from `at` on, which may be where the ciphertext lies.
   * Returns false if the tag is wrong, and what was written must then not be used.
   */
  decrypt(stored: Uint8Array, associated: readonly Uint8Array[], into: Buffer, at: number) {
    const length = stored.length - CIPHER_OVERHEAD
    if (length < 0) return false
    const nonce = stored.subarray(length, length + NONCE_SIZE)
    const decipher = createDecipheriv(ALGORITHM, this.#cipherKey, nonce)
    decipher.setAuthTag(stored.subarray(length + NONCE_SIZE))
    for (const part of associated) decipher.setAAD(part)
    runInChunks(decipher, stored.subarray(0, length), into, at)
    try {
      decipher.final()
      return true
    } catch {
      return false
    }
  }

  /** Returns a tag that needs no nonce, for bytes that must come out the same at each write. */
  mac(bytes: Uint8Array): Buffer {
    return createHmac('sha256', this.#macKey).update(bytes).digest().subarray(0, TAG_SIZE)
  }
}

function runInChunks(
  cipher: { update(chunk: Uint8Array): Buffer },
  input: Uint8Array,
  into: Buffer,
  at: number,
): void {
  for (let done = 0; done < input.length; done += CHUNK) {
    const chunk = input.length <= CHUNK ? input : input.subarray(done, done + CHUNK)
    into.set(cipher.update(chunk), at + done)
  }
}
