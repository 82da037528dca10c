// How a writer that opens a shared store finds its first role. If any member lives that has the
// agreed options, the newcomer takes them and attaches, without waiting for an answer from anyone.
// Otherwise it contends for the lock, and the winner fixes the options as the first owner.
//
// No two members have different options. A newcomer publishes its copy and then checks that its
// source still lives, and a first owner takes its mark and then checks that no copy exists.
import type { OpenOptions } from '../api/options.js'
import { backoffDelay, withJitter } from '../base/backoff.js'
import { sleep, type Clock } from '../base/clock.js'
import {
  listIfPresent,
  membersAmong,
  mirrorOf,
  noStore,
  probeMember,
  storeExists,
  type DirectoryLock,
  type ListedMember,
  type RecoveryContext,
} from '../engine/index.js'
import { diagnosed, diagnosisOf, PactError, quote } from '../errors.js'
import { checkAgreement, type AgreedOptions } from './agreed-options.js'
import { Membership } from './membership.js'

/** How often the lock must be found taken with no sign of sharing, since a holder may be leaving. */
const ROUNDS_FOR_A_REFUSAL = 3
/** How long another newcomer may take between winning the lock and making its mark. */
const TIME_FOR_A_MARK_MS = 3000

/** A member's start: the options to attach with, or the lock that makes it the first owner. */
export type Joined = { readonly membership: Membership } & (
  { readonly agreed: AgreedOptions; readonly lock?: undefined } | { readonly lock: DirectoryLock }
)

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
  let membership = await Membership.join(context, mirror)
  let refusals = 0
  let lastSignOfOwner = start
  try {
    for (let round = 0; ; round++) {
      const others = await membership.others()
      const owner = others.find(({ isOwner }) => isOwner)
      const source = owner ?? others.find(({ hasOptions }) => hasOptions)
      const outcome = await (source
        ? adoptOptions(context, membership, source, options, isGuest)
        : becomeFirstOwner(membership))
      if (outcome === 'start again') {
        await membership.leave()
        membership = await Membership.join(context, mirror)
      } else if (outcome === 'not ready') {
        refusals = 0
        lastSignOfOwner = clock.now()
        if (wait > 0 && lastSignOfOwner - start >= wait) throw ownerNotReady(directory, wait)
      } else if (outcome instanceof PactError) {
        const now = clock.now()
        const mayBeMember = others.length > 0 && now - lastSignOfOwner < TIME_FOR_A_MARK_MS
        if (++refusals >= ROUNDS_FOR_A_REFUSAL && !mayBeMember && now - start >= wait)
          throw notShared(outcome, wait)
      } else {
        return outcome
      }
      await sleep(clock, pauseAfter(round, clock))
    }
  } catch (error) {
    await membership.leave()
    throw error
  }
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
  const isSourceAlive = (await probeMember(context, source.id)) === 'live'
  return isSourceAlive ? { membership, agreed } : 'start again'
}

async function becomeFirstOwner(
  membership: Membership,
): Promise<Joined | PactError | 'start again'> {
  const lock = await membership.tryToLock()
  if (lock instanceof PactError) return lock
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

function ownerNotReady(directory: string, wait: number): PactError {
  const message =
    `${quote(directory)} is still being opened by its first owner, which may be stopped, or a ` +
    `pactdb command has it. This call waited ${wait} ms for it. Give a longer wait, or none to wait ` +
    'for as long as that process lives.'
  return new PactError('PACT_LOCKED', message)
}
