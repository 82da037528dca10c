// The life of one distributed transaction at one node, from the start of its prepare to the end of
// its commit or abort. `step` is pure: it returns the next state, and names the effects that
// in-doubt-table.ts then carries out. It knows nothing of a clock, a disk or a network.
//
// | State     | Meaning                                                 | Next                  |
// | --------- | ------------------------------------------------------- | --------------------- |
// | uncertain | The outcome is unknown, and the node asks for it from   | voting, preparing,    |
// |           | time to time. Every transaction starts here, and        | applying, decided,    |
// |           | returns here after a Yes.                               | released              |
// | voting    | The node is preparing its share, in order to vote.      | uncertain, deferred,  |
// |           |                                                         | applying, released    |
// | preparing | All voted Yes and an arbiter decides, so the            | proposing, applying   |
// |           | coordinator is preparing its own store.                 |                       |
// | proposing | The coordinator is asking the arbiter to commit.        | applying, stranded    |
// | stranded  | The arbiter has lost its records, and an earlier        | applying, released    |
// |           | proposal may have succeeded. An operator must decide.   |                       |
// | deferred  | The outcome came while the node was still voting.       | applying              |
// | applying  | The store and participants are given the outcome.       | finished, decided     |
// | decided   | The outcome is known, but applying it failed or was cut | applying              |
// |           | short by a restart. It will be tried again.             |                       |
// | finished  | The outcome has been applied everywhere at this node.   | none                  |
// | released  | Nothing here needs an outcome: the node voted           | none                  |
// |           | read-only, or an operator ended its share by hand.      |                       |
//
// Invariants:
//
// 1. The first outcome stands. No later event changes it.
// 2. No outcome is applied before the vote has settled, because a prepare that is still under way
//    could land after its own abort.
// 3. At most one application is under way, and only a successful one leads to `finished`.
// 4. A node that has voted Yes never decides alone. The one exception is a coordinator whose only
//    proposal was certainly not recorded, since no one else can propose to commit.
// 5. A commit is believed from anyone. An abort may be merely presumed, so it is believed only as
//    `Rules` allow.
// 6. A commit is proposed only after the coordinator's own store has prepared.
// 7. No state waits idly. Until the end, either a prepare or an application is under way, whose end
//    is an event, or `woke` has an effect. Only a coordinator that is collecting votes skips it.

import type { Outcome } from '../../engine/index.js'

/** The fixed facts about a transaction that say whom this node asks, and what it may believe. */
export interface Rules {
  /**
   * True if an arbiter decides. The coordinator's "aborted" then means only that it has no record.
   */
  readonly hasArbiter: boolean
  /**
   * False if this store is a copy of the one that voted. The original may have acknowledged a
   * commit, after which the decider forgets it and presumes abort. So a copy cannot trust an abort.
   */
  readonly isOwnVote: boolean
  /** True if other nodes need this one's answers to decide, so that only the outcome can end it. */
  readonly isNeededByOthers: boolean
}

/** The table at the top of this file describes each state. */
export type State =
  /** `isOverdue` means that the node has given up on the coordinator, and asks the arbiter. */
  | { readonly tag: 'uncertain'; readonly rules: Rules; readonly isOverdue: boolean }
  | { readonly tag: 'voting'; readonly rules: Rules }
  | { readonly tag: 'preparing'; readonly rules: Rules }
  /** `proposals` counts the proposals to commit that have been sent. */
  | { readonly tag: 'proposing'; readonly rules: Rules; readonly proposals: number }
  | { readonly tag: 'stranded'; readonly rules: Rules }
  | { readonly tag: 'deferred'; readonly outcome: Outcome }
  | { readonly tag: 'applying'; readonly outcome: Outcome }
  | { readonly tag: 'decided'; readonly outcome: Outcome }
  | { readonly tag: 'finished'; readonly outcome: Outcome }
  | { readonly tag: 'released' }

/**
 * What a coordinator, an arbiter or another voter says of a transaction. `'not mine'` means that it
 * lacks the records that held the decision, and `'silent'` that it could not be reached.
 */
export type Answer = Outcome | 'undecided' | 'not mine' | 'silent'

/**
 * Everything that can happen to a transaction. An event that means nothing in a state is ignored.
 */
export type Event =
  | { readonly kind: 'voteStarted' }
  | { readonly kind: 'voteSettled'; readonly vote: 'yes' | 'read-only' | 'no' }
  /** The coordinator's own store starts to prepare, or has prepared, ahead of a proposal. */
  | { readonly kind: 'prepareStarted' | 'prepared' }
  /** The node has restarted, and its own records show that the transaction committed. */
  | { readonly kind: 'commitRecovered' }
  | Woke
  /** `isLate` means that the coordinator has had its time to get a decision from the arbiter. */
  | { readonly kind: 'coordinatorAnswered'; readonly answer: Answer; readonly isLate: boolean }
  | { readonly kind: 'arbiterAnswered' | 'voterAnswered'; readonly answer: Answer }
  /** The outcome comes with authority: in `doCommit`, in `doAbort`, or from this coordinator. */
  | { readonly kind: 'told'; readonly outcome: Outcome }
  | { readonly kind: 'applied' | 'applyFailed' }

/** The event that says that it is time to ask for the outcome, or to apply it again. */
interface Woke {
  readonly kind: 'woke'
  /** False once neither the store nor any participant holds the transaction prepared. */
  readonly isPreparedHere: boolean
  /** True while this node coordinates the transaction and is still collecting its votes. */
  readonly isCollectingVotes: boolean
}

/** What the driver must do. */
export type Effect =
  /** Each of these asks for the outcome, and the answers come back as events. */
  | { readonly kind: 'askCoordinator' | 'askArbiter' | 'askOtherVoters' }
  /** Asks the arbiter to commit. The answer comes back as `arbiterAnswered`. */
  | { readonly kind: 'proposeCommit' }
  /** Aborts the participants' branches that have not voted yet, so that the vote settles soon. */
  | { readonly kind: 'cancelPrepares' }
  /** The proposer has a caller waiting, and the decider may have records of its own to update. */
  | { readonly kind: 'tellProposer' | 'tellDecider'; readonly outcome: Outcome }
  /** Commits or aborts in the store and the participants. `applied` or `applyFailed` follows. */
  | { readonly kind: 'apply'; readonly outcome: Outcome }
  /** Takes the transaction out of the in-doubt table. */
  | { readonly kind: 'remove' }
  /** Keeps the outcome for a while, for other voters that may ask. */
  | { readonly kind: 'rememberOutcome'; readonly outcome: Outcome }
  | { readonly kind: 'warn'; readonly about: Obstacle }

/** Why a transaction stays in doubt. What is "lost" answers, but no longer has its records. */
export type Obstacle = 'silence' | 'copied store' | 'lost coordinator' | 'lost arbiter'

/** The result of one step. The effects are to be carried out in this order. */
export interface Transition {
  readonly state: State
  readonly effects: readonly Effect[]
}

type StateOf<Tag> = Extract<State, { tag: Tag }>

const ASK_COORDINATOR: Effect = { kind: 'askCoordinator' }
const ASK_ARBITER: Effect = { kind: 'askArbiter' }
const ASK_OTHER_VOTERS: Effect = { kind: 'askOtherVoters' }
const PROPOSE_COMMIT: Effect = { kind: 'proposeCommit' }
const REMOVE: Effect = { kind: 'remove' }
const NO_EFFECTS: readonly Effect[] = []
const RELEASE: Transition = { state: { tag: 'released' }, effects: [REMOVE] }

/** The state of a transaction that has just entered the table, newly or after a restart. */
export function initialState(rules: Rules): State {
  return { tag: 'uncertain', rules, isOverdue: false }
}

/** The outcome, if the state has one. */
export function outcomeOf(state: State): Outcome | undefined {
  return 'outcome' in state ? state.outcome : undefined
}

/** True while a prepare is under way. Its end brings an event, so there is no need to wake. */
export function isPreparing({ tag }: State): boolean {
  return tag === 'voting' || tag === 'deferred' || tag === 'preparing'
}

/** Returns the state that follows an event, and the effects to carry out. */
export function step(state: State, event: Event): Transition {
  switch (state.tag) {
    case 'uncertain':
      return whileUncertain(state, event)
    case 'voting':
      return whileVoting(state, event)
    case 'preparing':
      return whilePreparing(state, event)
    case 'proposing':
      return whileProposing(state, event)
    case 'stranded':
      return whileStranded(state, event)
    case 'deferred':
      return whileDeferred(state, event)
    case 'applying':
      return whileApplying(state, event)
    case 'decided':
      return whileDecided(state, event)
    case 'finished':
    case 'released':
      return to(state)
  }
}

function whileUncertain(state: StateOf<'uncertain'>, event: Event): Transition {
  const { rules } = state
  switch (event.kind) {
    case 'voteStarted':
      return to({ tag: 'voting', rules })
    case 'prepareStarted':
      return to({ tag: 'preparing', rules })
    case 'commitRecovered':
      return to({ tag: 'decided', outcome: 'committed' })
    case 'told':
      return decide(event.outcome)
    case 'woke':
      if (wasEndedByHand(rules, event)) return RELEASE
      if (!mayAskArbiter(rules)) return to(state, [ASK_COORDINATOR])
      if (event.isCollectingVotes) return to(state)
      return to(state, [state.isOverdue ? ASK_ARBITER : ASK_COORDINATOR])
    case 'coordinatorAnswered':
      return hearCoordinator(state, event.answer, event.isLate)
    case 'arbiterAnswered':
      if (!mayAskArbiter(rules)) return to(state)
      if (isOutcome(event.answer)) return decide(event.answer)
      return event.answer === 'not mine' ? to(state, [warn('lost arbiter')]) : to(state)
    case 'voterAnswered': {
      const { answer } = event
      const isBelieved = answer === 'committed' || (answer === 'aborted' && !rules.hasArbiter)
      return isBelieved ? decide(answer) : to(state)
    }
    default:
      return to(state)
  }
}

/**
 * The termination protocol: where a voter turns when its coordinator does not settle the matter.
 */
function hearCoordinator(state: StateOf<'uncertain'>, answer: Answer, isLate: boolean): Transition {
  const { rules } = state
  if (answer === 'committed') return decide(answer)
  if (mayAskArbiter(rules)) {
    if (answer === 'undecided' && !isLate) return to(state)
    return to({ tag: 'uncertain', rules, isOverdue: true }, [ASK_ARBITER])
  }
  switch (answer) {
    case 'undecided':
      return to(state)
    case 'aborted':
      return rules.isOwnVote ? decide(answer) : to(state, [warn('copied store'), ASK_OTHER_VOTERS])
    case 'not mine':
      return to(state, [warn('lost coordinator'), ASK_OTHER_VOTERS])
    case 'silent':
      return to(state, [warn('silence'), ASK_OTHER_VOTERS])
  }
}

function whileVoting(state: StateOf<'voting'>, event: Event): Transition {
  if (event.kind === 'told') {
    const { outcome } = event
    const cancel: Effect[] = outcome === 'aborted' ? [{ kind: 'cancelPrepares' }] : []
    return to({ tag: 'deferred', outcome }, [...cancel, { kind: 'tellDecider', outcome }])
  }
  if (event.kind !== 'voteSettled') return to(state)
  if (event.vote === 'yes') return to(initialState(state.rules))
  return event.vote === 'no' ? decide('aborted') : RELEASE
}

function whilePreparing(state: StateOf<'preparing'>, event: Event): Transition {
  // An outcome need not be deferred here: the store runs a decision after the prepare of its id.
  if (event.kind === 'told') return decideAndTellProposer(event.outcome)
  if (event.kind !== 'prepared') return to(state)
  return to({ tag: 'proposing', rules: state.rules, proposals: 0 })
}

function whileProposing(state: StateOf<'proposing'>, event: Event): Transition {
  const { rules, proposals } = state
  switch (event.kind) {
    case 'told':
      return decideAndTellProposer(event.outcome)
    case 'woke':
      return to({ tag: 'proposing', rules, proposals: proposals + 1 }, [PROPOSE_COMMIT])
    case 'arbiterAnswered':
      if (isOutcome(event.answer)) return decideAndTellProposer(event.answer)
      if (event.answer !== 'not mine') return to(state)
      // The arbiter refused this proposal. If it was the only one, no commit was ever recorded.
      if (proposals === 1) return decideAndTellProposer('aborted')
      return to({ tag: 'stranded', rules }, [warn('lost arbiter')])
    default:
      return to(state)
  }
}

/**
 * The node goes on proposing in case the arbiter's records return, but no longer for its caller.
 */
function whileStranded(state: StateOf<'stranded'>, event: Event): Transition {
  if (event.kind === 'told') return decide(event.outcome)
  if (event.kind === 'arbiterAnswered' && isOutcome(event.answer)) return decide(event.answer)
  if (event.kind !== 'woke') return to(state)
  return wasEndedByHand(state.rules, event) ? RELEASE : to(state, [PROPOSE_COMMIT])
}

function whileDeferred(state: StateOf<'deferred'>, event: Event): Transition {
  if (event.kind !== 'voteSettled') return to(state)
  return event.vote === 'read-only' ? apply(state.outcome, REMOVE) : apply(state.outcome)
}

function whileApplying(state: StateOf<'applying'>, event: Event): Transition {
  const { outcome } = state
  if (event.kind === 'applyFailed') return to({ tag: 'decided', outcome })
  if (event.kind !== 'applied') return to(state)
  return to({ tag: 'finished', outcome }, [REMOVE, { kind: 'rememberOutcome', outcome }])
}

/** Any reminder of the transaction is an occasion to apply its outcome again. */
function whileDecided(state: StateOf<'decided'>, event: Event): Transition {
  const isReminder =
    event.kind === 'voterAnswered'
      ? isOutcome(event.answer)
      : event.kind === 'woke' || event.kind === 'told' || 'answer' in event
  return isReminder ? apply(state.outcome) : to(state)
}

function to(state: State, effects = NO_EFFECTS): Transition {
  return { state, effects }
}

function apply(outcome: Outcome, ...first: Effect[]): Transition {
  return to({ tag: 'applying', outcome }, [...first, { kind: 'apply', outcome }])
}

function warn(about: Obstacle): Effect {
  return { kind: 'warn', about }
}

/** Adopts the first outcome that this node learns. */
function decide(outcome: Outcome): Transition {
  return apply(outcome, { kind: 'tellDecider', outcome })
}

function decideAndTellProposer(outcome: Outcome): Transition {
  return apply(outcome, { kind: 'tellProposer', outcome }, { kind: 'tellDecider', outcome })
}

/** A copy of a store never asks the arbiter, which may have forgotten a commit. */
function mayAskArbiter({ hasArbiter, isOwnVote }: Rules): boolean {
  return hasArbiter && isOwnVote
}

function wasEndedByHand({ isNeededByOthers }: Rules, { isPreparedHere }: Woke): boolean {
  return !isPreparedHere && !isNeededByOthers
}

function isOutcome(answer: Answer): answer is Outcome {
  return answer === 'committed' || answer === 'aborted'
}
