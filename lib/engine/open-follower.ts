// Makes a `Follower` of a store's files, by adding history and backups to the file follower.
import type { OpenOptions } from '../api/options.js'
import { yieldTurn } from '../base/clock.js'
import type { Environment } from '../disk/disk.js'
import { FollowedHistory } from '../history/followed-history.js'
import { followFiles } from '../recovery/follow/file-follower.js'
import { backUp } from './copy.js'
import type { Follower } from './follower.js'
import { mirrorOf } from './locations.js'
import { contextFor } from './recovery-context.js'

/**
 * Loads the store at `location`, and follows whoever publishes it, now or later. It needs only the
 * right to read the files. The caller has checked `options`.
 */
export async function openFollower(
  environment: Environment,
  location: string | URL,
  options: OpenOptions,
): Promise<Follower> {
  const context = contextFor(environment, location, options)
  const { clock, warn } = context
  const mirror = await mirrorOf(context, options)
  const files = await followFiles(context, { method: options.recovery, mirror })
  const history = await FollowedHistory.open({ context, mirror }, files, async () => {
    // The state must not move within the caller's callback of the event loop.
    await yieldTurn(clock)
    files.catchUp()
    const end = files.filePosition
    await files.sync()
    return end
  })
  return {
    clock,
    warn,
    method: files.method,
    shapes: files.shapes,
    get objects() {
      return files.objects
    },
    get position() {
      return files.position
    },
    get timeline() {
      return files.timeline
    },
    get inDoubt() {
      return files.inDoubt
    },
    get settings() {
      return files.settings
    },
    get history() {
      return files.settings.history && history
    },
    catchUp: () => files.catchUp(),
    refresh: () => files.refresh(),
    listen: (listener) => files.listen(listener),
    copyState: () => files.copyState(),
    sync: () => files.sync(),
    distrustSyncs: (cause) => files.distrustSyncs(cause),
    backup: (directory) => backUp(context, files, directory),
    stats: () => files.stats(),
    close: (closeOptions) => files.close(closeOptions).finally(() => history.close()),
  }
}
