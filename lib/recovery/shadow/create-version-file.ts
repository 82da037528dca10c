import { writeFully } from '../../disk/files.js'
import type { Appender } from '../files/appender.js'
import { checkInPlace } from '../files/file-guard.js'
import { newIdentity } from '../files/file-header.js'
import { dataPath, temporaryPath } from '../files/file-names.js'
import { firstTip } from '../files/frame.js'
import { TempFile } from '../files/temp-file.js'
import type { RecoveryContext } from '../recovery-manager.js'
import { encodeFileStart, FRAMES_START, RootSlots } from './root-slots.js'
import { RootWriter } from './root-writer.js'
import type { Root } from './root.js'

/** Its root is that with which the file before it ended. `previous` writes that file, if any. */
export async function createVersionFile(
  context: RecoveryContext,
  { storeId, generation, root }: { storeId: Buffer; generation: number; root: Root },
  like: string | undefined,
  previous?: Appender<RootWriter>,
): Promise<RootWriter> {
  const path = dataPath(context.directory, 'shadow', generation)
  const identity = newIdentity(context.clock, storeId, generation)
  const head = { root, tip: firstTip(FRAMES_START) }
  const future = await TempFile.create(context, path, like)
  try {
    await writeFully(future.file, encodeFileStart(identity, [head, head]), 0)
    await future.file.sync()
    previous?.checkFiles()
    checkInPlace({ file: future.file, path: temporaryPath(path) }, FRAMES_START)
    await future.install()
  } catch (error) {
    await (previous === undefined ? future.discard() : previous.discard(future, error))
    throw error
  }
  const source = { file: future.file, path, salt: identity.salt }
  return new RootWriter(source, context.clock, head, new RootSlots(source, [head, head]))
}
