import type { PactError } from '../../errors.js'
import { damagedFileHeader, readDataFileHeader } from '../files/file-header.js'
import { FrameReader } from '../files/frame-reader.js'
import { isGap, searchFrames } from '../files/frame-scanner.js'
import { damagedFrame } from '../files/frame.js'
import type { RecoveryContext } from '../recovery-manager.js'
import { FRAMES_START } from './root.js'
import type { VersionFiles } from './version-files.js'

/** Reads every frame, those of garbage too: damage there does no harm, but tells of the disk. */
export async function checkVersionFiles(
  context: RecoveryContext,
  files: VersionFiles,
  onDamage: (error: PactError) => void,
): Promise<void> {
  let done = 0
  for (const { file, path, size } of files.current) {
    const identity = await readDataFileHeader(file, path, 'shadow')
    if (identity === undefined) {
      onDamage(damagedFileHeader(path))
    } else {
      const reader = new FrameReader({ file, path, salt: identity.salt }, size)
      for await (const found of searchFrames(reader, FRAMES_START)) {
        if (isGap(found)) onDamage(damagedFrame(path, found.start))
      }
    }
    context.progress('scan', (done += size), files.bytes)
  }
}
