import { join } from 'node:path'
import { ignore } from '../../base/promises.js'
import { codeOf } from '../../errors.js'
import type { Environment } from '../disk.js'

// The files by which the processes that share a store find each other. Each such process is a
// *member*, and has a random id that is never used again:
//
// - `pact-ID.member` is its socket. It is made first and removed last, and a member whose socket
//   refuses connections is dead.
// - `pact-ID.options` holds the options that the members have agreed on.
// - `pact-ID.owner` is empty, and says that the member holds the writer's lock.

const MEMBER_FILE = /^pact-([0-9a-f]{24})\.(member|member\.tmp|options|owner)$/

/** One of a member's files. */
export type MemberFile = 'member' | 'options' | 'owner'

/** A member that has files in a directory. It may be dead. */
export interface ListedMember {
  readonly id: string
  readonly hasOptions: boolean
  readonly isOwner: boolean
}

/** A directory, and the means to look into it. */
type Place = Environment & { readonly directory: string }

/** True for any file of a member, or the directory in which its socket is made. */
export function isMemberFile(name: string): boolean {
  return MEMBER_FILE.test(name)
}

/** Returns the path of one of a member's files. */
export function memberPath(directory: string, id: string, file: MemberFile): string {
  return join(directory, `pact-${id}.${file}`)
}

/** Finds the members in a directory's listing. */
export function membersAmong(names: readonly string[]): ListedMember[] {
  const ids = new Set(names.flatMap((name) => MEMBER_FILE.exec(name)?.[1] ?? []))
  const has = (id: string, file: MemberFile): boolean => names.includes(`pact-${id}.${file}`)
  return [...ids]
    .map((id) => ({ id, hasOptions: has(id, 'options'), isOwner: has(id, 'owner') }))
    .filter(({ id, hasOptions, isOwner }) => hasOptions || isOwner || has(id, 'member'))
}

/** Asks the kernel whether a member lives. A socket that this process cannot reach proves nothing. */
export async function probeMember(
  { sockets, directory }: Place,
  id: string,
): Promise<'live' | 'dead' | 'unknown'> {
  if (sockets === undefined) return 'unknown'
  try {
    const answer = await sockets.connect(memberPath(directory, id, 'member'))
    if (typeof answer === 'object') answer.close()
    return answer === 'dead' ? 'dead' : 'live'
  } catch (error) {
    if (['EACCES', 'EPERM', 'ENAMETOOLONG'].includes(codeOf(error))) return 'unknown'
    throw error
  }
}

/** Removes a member's files. Never rejects, since a file that stays only costs a probe. */
export async function removeMember({ disk, directory }: Place, id: string): Promise<void> {
  for (const file of ['owner', 'options', 'member'] as const)
    await disk.remove(memberPath(directory, id, file)).catch(ignore)
}

/**
 * Resolves with the members that are known to live. Only the holder of the writer's lock may have
 * the dead ones removed: to another host or mount, every member looks dead.
 */
export async function liveMembers(
  place: Place,
  dead: 'keep dead' | 'remove dead',
  except?: string,
): Promise<ListedMember[]> {
  if (place.sockets === undefined) return []
  const live: ListedMember[] = []
  for (const member of membersAmong(await place.disk.list(place.directory))) {
    if (member.id === except) continue
    const state = await probeMember(place, member.id)
    if (state === 'live') live.push(member)
    else if (state === 'dead' && dead === 'remove dead') await removeMember(place, member.id)
  }
  return live
}
