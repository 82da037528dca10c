import { openStore as openSoundStore } from '../../../bench/stores/pactdb.js'

export { restore } from '../../../bench/stores/pactdb.js'

/** Its feeds give each commit twice. */
export async function openStore(directory, options) {
  const store = await openSoundStore(directory, options)
  const changes = (after) => {
    const feed = store.changes(after)
    const next = feed.next.bind(feed)
    const again = []
    feed.next = async () => again.pop() ?? (again[0] = await next())
    return feed
  }
  return { ...store, changes }
}
