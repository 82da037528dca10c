// How a writer that opens a shared store finds its first role. If any member lives that has the
// agreed options, the newcomer takes them and attaches, without waiting for an answer from anyone.
// Otherwise it contends for the lock, and the winner fixes the options as the first owner.
//
// No two members have different options. A first owner takes its mark, and then checks that no copy
// exists. A newcomer publishes its copy, and then checks that its source still has one, and that no
// first owner has a mark.
//
// A newcomer is no member while it pauses between two rounds. So a lock that stays taken, with no
// member there throughout, is held by a writer that does not share.
import type { OpenOptions } from '../api/options.js'
import { backoffDelay, withJitter } from '../base/backoff.js'
import { sleep, type Clock } from '../base/clock.js'
import {
  hasHadMirror,
  listIfPresent,
  membersAmong,
  mirrorOf,
  noStore,
  storeExists,
  wasLastShared,
  type DirectoryLock,
  type ListedMember,
  type RecoveryContext,
} from '../engine/index.js'
import { diagnosed, diagnosisOf, PactError, quote } from '../errors.js'
import { checkAgreement, type AgreedOptions } from './agreed-options.js'
import { Membership, PERMISSIONS_INTERVAL } from './membership.js'

/** How often the lock must be found taken with no sign of sharing, since a holder may be leaving. */
const ROUNDS_FOR_A_REFUSAL = 3
/** How long an owner is given to open its socket to a user who may write the store. */
const WAIT_FOR_PERMISSIONS = 10 * PERMISSIONS_INTERVAL

/** A member's start: the options to attach with, or the lock that makes it the first owner. */
export type Joined = { readonly membership: Membership } & (
  { readonly agreed: AgreedOptions; readonly lock?: undefined } | { readonly lock: DirectoryLock }
)

/** How a round ends. An error names the holder of the lock. */
type Outcome = Joined | PactError | 'not ready' | 'owner closed' | 'start again'

/** The pause before the next look for an owner or the lock. It is short, because writes wait. */
export function pauseAfter(round: number, clock: Clock): number {
  return withJitter(backoffDelay(round, 4, 100), clock)
}

/** Becomes a member of the store in the context's directory. A guest publishes no options. */
export async function join(
  context: RecoveryContext,
  options: OpenOptions,
  isGuest: boolean,
): Promise<Joined> {
  const { clock, directory } = context
  const { wait = 0 } = options
  const mirror = await mirrorOf(context, options)
  await prepareDirectory(context, mirror, options)
  const start = clock.now()
  let refusals = 0
  let earlier = new Set<string>()
  for (let round = 0; ; round++) {
    const { outcome, others } = await tryToJoin(context, mirror, options, isGuest)
    if (isJoined(outcome)) return outcome
    const isOverdue = clock.now() - start >= wait
    // A member that has outlasted a whole round may hold the lock, and have stalled before its mark.
    const hasStayer = others.some(({ id }) => earlier.has(id))
    if (outcome === 'owner closed') {
      if (isOverdue && clock.now() - start >= WAIT_FOR_PERMISSIONS) throw ownerClosed(directory)
    } else if (outcome === 'not ready' || hasStayer) {
      refusals = 0
      if (wait > 0 && isOverdue && outcome !== 'start again') throw ownerNotReady(directory, wait)
    } else if (outcome !== 'start again' && ++refusals >= ROUNDS_FOR_A_REFUSAL && isOverdue) {
      const isMirror =
        (await wasLastShared(context, directory)) && (await hasHadMirror(context, directory))
      throw isMirror ? inUseAsMirror(outcome) : notShared(outcome, wait)
    }
    earlier = new Set(others.map(({ id }) => id))
    await sleep(clock, pauseAfter(round, clock))
  }
}

/** Runs one round as a new member, which leaves again unless it has found a role. */
async function tryToJoin(
  context: RecoveryContext,
  mirror: string | undefined,
  options: OpenOptions,
  isGuest: boolean,
): Promise<{ outcome: Outcome; others: ListedMember[] }> {
  const membership = await Membership.join(context, mirror)
  let outcome: Outcome | undefined
  try {
    const others = await membership.others()
    const owner = others.find(({ isOwner }) => isOwner)
    const source = owner ?? others.find(({ hasOptions }) => hasOptions)
    outcome = await (source
      ? adoptOptions(context, membership, source, options, isGuest)
      : becomeFirstOwner(membership))
    return { outcome, others }
  } finally {
    if (!isJoined(outcome)) await membership.leave()
  }
}

function isJoined(outcome: Outcome | undefined): outcome is Joined {
  return typeof outcome === 'object' && 'membership' in outcome
}

/** Refuses a directory that `open` refuses, before a socket is left in it, and makes a missing one. */
async function prepareDirectory(
  context: RecoveryContext,
  mirror: string | undefined,
  options: OpenOptions,
): Promise<void> {
  const { disk, directory } = context
  try {
    if (!(await storeExists(context, directory, options)) && options.create === false)
      throw noStore(directory)
  } catch (error) {
    // A store can look like anything while a member is making it. Its owner checks it in any case.
    const names = await listIfPresent(disk, directory).catch(() => [])
    if (membersAmong(names).length === 0) throw error
  }
  await disk.makeDirectory(directory, mirror)
}

async function adoptOptions(
  context: RecoveryContext,
  membership: Membership,
  source: ListedMember,
  options: OpenOptions,
  isGuest: boolean,
): Promise<Joined | 'not ready' | 'start again'> {
  const agreed = await membership.optionsOf(source)
  if (agreed === undefined) return 'not ready'
  if (await membership.predatesStore()) return 'start again'
  await checkAgreement(context, agreed, options)
  if (!isGuest) await membership.publishOptions(agreed)
  const others = await membership.others()
  const isStillAgreed =
    others.some(({ id, hasOptions }) => id === source.id && hasOptions) &&
    !others.some(({ isOwner, hasOptions }) => isOwner && !hasOptions)
  return isStillAgreed ? { membership, agreed } : 'start again'
}

async function becomeFirstOwner(
  membership: Membership,
): Promise<Joined | PactError | 'owner closed' | 'start again'> {
  const lock = await membership.tryToLock()
  if (lock instanceof PactError) return (await membership.isOwnerClosed()) ? 'owner closed' : lock
  let isFirst = false
  try {
    await membership.markAsOwner()
    const hasPeers = (await membership.others()).some(({ hasOptions }) => hasOptions)
    isFirst = !hasPeers && !(await membership.predatesStore())
    return isFirst ? { membership, lock } : 'start again'
  } finally {
    if (!isFirst) await membership.unmarkAsOwner().then(() => lock.release())
  }
}

function notShared(locked: PactError, wait: number): PactError {
  const diagnosis = diagnosisOf(locked)
  const message =
    `${diagnosis?.problem ?? locked.message} That writer did not give shared: true, or is on ` +
    'another host or mount. Close the store there first, or give the option there too.' +
    (wait > 0 ? ` This call waited ${wait} ms for it.` : ' To outwait a pactdb command, give wait.')
  return diagnosed(new PactError('PACT_LOCKED', message), diagnosis)
}

function ownerClosed(directory: string): PactError {
  const message =
    `${quote(directory)} is shared, and this user may not connect to its owner's socket. That ` +
    "process may be stopped, or be unable to give the socket to the files' owner and group. Let it " +
    'run, or start it again as a user of that group.'
  return new PactError('PACT_LOCKED', message)
}

function inUseAsMirror(locked: PactError): PactError {
  const message =
    `${diagnosisOf(locked)?.problem ?? locked.message} It is the mirror of a shared store there, ` +
    "or that writer is on another host or mount. Open the store's own directory, and not its mirror."
  return new PactError('PACT_LOCKED', message)
}

function ownerNotReady(directory: string, wait: number): PactError {
  const message =
    `${quote(directory)} is still being opened by its first owner, which may be stopped, or a ` +
    `pactdb command has it. This call waited ${wait} ms for it. Give a longer wait, or none to wait ` +
    'for as long as that process lives.'
  return new PactError('PACT_LOCKED', message)
}
