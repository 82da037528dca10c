import type { RecoveryMethod } from '../api/options.js'
import type { DirectoryLock } from '../disk/disk.js'
import type { Located } from './files/locate.js'
import { createLog, openLog, readLog } from './log/open-log.js'
import type { Copy, DurableState, RecoveryContext, RecoveryManager } from './recovery-manager.js'
import { createShadow, openShadow, readShadow } from './shadow/open-shadow.js'

interface Method {
  create(context: RecoveryContext, lock: DirectoryLock, copy?: Copy): Promise<void>
  /** On success the manager owns the lock. */
  open(context: RecoveryContext, located: Located, lock: DirectoryLock): Promise<RecoveryManager>
  read(context: RecoveryContext, located: Located): Promise<DurableState>
}

export const METHODS: Record<RecoveryMethod, Method> = {
  log: { create: (context, _, copy) => createLog(context, copy), open: openLog, read: readLog },
  shadow: { create: createShadow, open: openShadow, read: readShadow },
}
