import type { DiskFile } from '../../disk/disk.js'
import { corrupt, diagnosed, PactError, quote } from '../../errors.js'
import type { RecoveryContext } from '../recovery-manager.js'
import type { FileIdentity } from './file-header.js'
import type { DataName } from './file-names.js'
import { findSalt } from './find-salt.js'
import { FrameReader } from './frame-reader.js'
import { isGap, searchFrames } from './frame-scanner.js'
import type { FramedFile } from './frame.js'
import type { FileKind } from './keyring.js'

// Matches a file with the key that it was written under. Whoever reads or writes frames comes
// through here first, so a wrong key is refused before it could be taken for damage.

/**
 * Gives a file its salt and its cipher. Throws `PACT_WRONG_KEY` if the context lacks the file's key,
 * and `PACT_FORMAT` if the context has a key and the file is plain.
 */
export function framedFile(
  context: RecoveryContext,
  file: DiskFile,
  path: string,
  { format, keyCheck, generation, salt }: Omit<FileIdentity, 'storeId'>,
  kind: FileKind,
): FramedFile {
  if (keyCheck === 0) {
    if (context.keyring !== undefined) throw notEncrypted(path)
    return { file, path, salt }
  }
  // Format 1 has no timeline, so this claim would let a log that was cut short pass for a whole one.
  if (format === 1) throw corrupt(path, 0, 'its header contradicts itself')
  const cipher = context.keyring?.cipherFor(keyCheck, kind, generation, salt)
  if (cipher === undefined) throw wrongKey(context, path)
  return { file, path, salt, cipher }
}

/** True if a file is under the key that new files get, or is plain in a plain store. */
export function hasCurrentKey(
  { keyring }: RecoveryContext,
  { keyCheck }: Pick<FileIdentity, 'keyCheck'>,
): boolean {
  return keyCheck === (keyring?.keyChecks[0] ?? 0)
}

/**
 * Like `framedFile`, for a data file whose `header` may be lost. The frames then give away the
 * salt, and each key is tried until one opens a frame.
 */
export async function framedFileDespiteDamage(
  context: RecoveryContext,
  file: DiskFile,
  path: string,
  header: FileIdentity | undefined,
  { method, generation }: DataName,
): Promise<FramedFile> {
  if (header !== undefined) return framedFile(context, file, path, header, method)
  const size = await file.size()
  const salt = await findSalt(file, path, size)
  const plain = { file, path, salt: salt ?? 0 }
  const { keyring } = context
  const candidates: FramedFile[] = keyring?.keyChecks.map((keyCheck) => ({
    ...plain,
    cipher: keyring.cipherFor(keyCheck, method, generation, plain.salt),
  })) ?? [plain]
  // If no frame passes its checksums, then no key makes any difference.
  if (salt === undefined || !(await hasFrame({ ...plain, isOpaque: true }, size)))
    return candidates[0]
  for (const candidate of candidates) if (await hasFrame(candidate, size)) return candidate
  throw (await hasFrame(plain, size)) ? notEncrypted(path) : wrongKey(context, path)
}

async function hasFrame(source: FramedFile, size: number): Promise<boolean> {
  for await (const found of searchFrames(new FrameReader(source, size), 0)) {
    if (!isGap(found)) return true
  }
  return false
}

function wrongKey({ keyring }: RecoveryContext, path: string): PactError {
  const [state, advice] =
    keyring === undefined
      ? ['and no key was given', 'Give its key in the encryption option.']
      : [
          'under a key that was not given',
          'Check the key. Until a checkpoint() has ended a rotation, give the old key in encryption.previous.',
        ]
  const problem = `${quote(path)} is encrypted, ${state}. Nothing was changed.`
  const remedy = keyring === undefined ? 'give-key' : 'check-key'
  return diagnosed(new PactError('PACT_WRONG_KEY', `${problem} ${advice}`), { problem, remedy })
}

/** The error for a key that was given for a plain file or store. */
export function notEncrypted(path: string): PactError {
  const problem = `${quote(path)} is not encrypted, but a key was given. Nothing was changed.`
  const message =
    `${problem} Leave the key out, or make an encrypted copy with: ` +
    'npx pactdb convert DIRECTORY NEW_DIRECTORY --new-key-file FILE'
  return diagnosed(new PactError('PACT_FORMAT', message), { problem, remedy: 'drop-key' })
}
