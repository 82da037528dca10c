// What the clients write. A client numbers its commits from 1, and each commit writes its number to
// all the copies of one page. A client turns to a new page every few commits and never turns back,
// so the store both overwrites and grows, and no later run can cover up a loss.
import { isDeepStrictEqual } from 'node:util'
import { account, keyOf } from '../accounts.js'

const COPIES = 3
const COMMITS_PER_PAGE = 8

export function pageOf(commit) {
  return Math.floor((commit - 1) / COMMITS_PER_PAGE)
}

/** The keys lie scattered among the accounts, so that a commit touches several parts of a tree. */
export function entriesOf(client, commit, objects) {
  const page = pageOf(commit)
  return Array.from({ length: COPIES }, (_, copy) => {
    const neighbour = keyOf((client * 7919 + page * 104_729 + copy * 1_299_709) % objects)
    return [`${neighbour}/${client}/${page}/${copy}`, valueOf(client, commit)]
  })
}

/**
 * `pages` maps each `client/page` to the commit that each copy holds. A key or value that no commit
 * wrote counts as `garbled`. `accounts` counts those that are as they were loaded.
 */
export async function readLedger(store, objects) {
  const found = { pages: {}, accounts: 0, garbled: 0 }
  await store.scan((key, value) => {
    const [neighbour, client, page, copy] = key.split('/')
    if (client === undefined) {
      const number = Number(neighbour.split(':')[1])
      if (number < objects && isDeepStrictEqual(value, account(number))) found.accounts++
      else found.garbled++
      return
    }
    const commit = Number.parseInt(value)
    const written = entriesOf(Number(client), commit, objects)[copy]
    if (written?.[0] !== key || written[1] !== value) found.garbled++
    else (found.pages[`${client}/${page}`] ??= Array(COPIES).fill(0))[copy] = commit
  })
  return found
}

/** The `pages` that `readLedger` must find after these commits. */
export function pagesAfter(commits) {
  return Object.fromEntries(
    commits.map(({ client, commit }) => [
      `${client}/${pageOf(commit)}`,
      Array(COPIES).fill(commit),
    ]),
  )
}

/** The client and the number of the commit that made exactly these changes, if one did. */
export function commitOf(changes, objects) {
  const [client, commit] = [Number(changes[0].key.split('/')[1]), Number.parseInt(changes[0].value)]
  const written = new Map(entriesOf(client, commit, objects))
  const fed = new Map(changes.map(({ key, value }) => [key, value]))
  return changes.length === COPIES && isDeepStrictEqual(fed, written) ? { client, commit } : {}
}

/** Of varying length, so that writes end anywhere in a block. */
function valueOf(client, commit) {
  return `${commit} `.padEnd(20 + ((client * 31 + commit * 57) % 200), `by ${client} `)
}
