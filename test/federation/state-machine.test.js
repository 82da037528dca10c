// The invariants at the top of state-machine.ts, for `step` alone and any order of events.
import assert from 'node:assert/strict'
import fc from 'fast-check'
import t from 'tap'
import {
  initialState,
  isPreparing,
  outcomeOf,
  step,
} from '../../dist/federation/commit/state-machine.js'
import { checkProperty } from '../support/seeds.js'

const OUTCOMES = ['committed', 'aborted']
const ANSWERS = [...OUTCOMES, 'undecided', 'not mine', 'silent']
const QUESTIONS = ['askCoordinator', 'askArbiter', 'askOtherVoters', 'proposeCommit']

/** Every object that takes one of the given values for each field. */
const allOf = (choices) =>
  Object.entries(choices).reduce(
    (objects, [field, values]) =>
      objects.flatMap((object) => values.map((value) => ({ ...object, [field]: value }))),
    [{}],
  )

const EITHER = [false, true]
const RULES = allOf({ hasArbiter: EITHER, isOwnVote: EITHER, isNeededByOthers: EITHER })
const EVENTS_BY_KIND = Object.entries({
  voteStarted: {},
  voteSettled: { vote: ['yes', 'read-only', 'no'] },
  prepareStarted: {},
  prepared: {},
  commitRecovered: {},
  woke: { isPreparedHere: EITHER, isCollectingVotes: EITHER },
  coordinatorAnswered: { answer: ANSWERS, isLate: EITHER },
  arbiterAnswered: { answer: ANSWERS },
  voterAnswered: { answer: ANSWERS },
  told: { outcome: OUTCOMES },
  applied: {},
  applyFailed: {},
}).map(([kind, fields]) => allOf({ kind: [kind], ...fields }))
const EVENTS = EVENTS_BY_KIND.flat()

/** Takes the steps, and returns each as `{ from, event, to, effects }`. A mutation would throw. */
function run(rules, events) {
  let state = initialState(Object.freeze(rules))
  return events.map((event) => {
    const from = Object.freeze(state)
    const next = step(from, Object.freeze(event))
    state = next.state
    return { from, event, to: state, effects: next.effects }
  })
}

const anyEvent = fc.oneof(...EVENTS_BY_KIND.map((events) => fc.constantFrom(...events)))
// Random events alone would seldom get as far as a proposal.
const PROPOSE = [{ kind: 'prepareStarted' }, { kind: 'prepared' }]
const WAKE = { kind: 'woke', isPreparedHere: true, isCollectingVotes: false }
const anyStart = fc.constantFrom([], [{ kind: 'voteStarted' }], PROPOSE, [...PROPOSE, WAKE])

function holds(name, check) {
  const property = fc.property(
    fc.constantFrom(...RULES),
    anyStart,
    fc.array(anyEvent, { maxLength: 25, size: 'max' }),
    (rules, start, events) => void check(run(rules, [...start, ...events]), rules),
  )
  t.test(name, (t) => checkProperty(t, 1000, property))
}

const has = (effects, ...kinds) => effects.some(({ kind }) => kinds.includes(kind))
const enters = ({ from, to }, tag) => from.tag !== tag && to.tag === tag

holds('the first outcome stands, is told once, and ends all questions', (steps) => {
  let first
  for (const { to, effects } of steps) {
    if (first !== undefined) assert.ok(!has(effects, 'tellDecider', 'tellProposer', ...QUESTIONS))
    first ??= outcomeOf(to)
    assert.equal(outcomeOf(to), first)
    for (const effect of effects) if ('outcome' in effect) assert.equal(effect.outcome, first)
  }
})

holds('nothing is applied, asked or removed before the vote has settled', (steps) => {
  let isVoting = false
  for (const each of steps) {
    if (enters(each, 'voting')) isVoting = true
    if (each.event.kind === 'voteSettled') isVoting = false
    if (isVoting) assert.ok(!has(each.effects, 'apply', 'remove', ...QUESTIONS))
  }
})

holds('one application runs at a time, and only its success finishes', (steps) => {
  let isApplying = false
  for (const each of steps) {
    const { event, effects } = each
    assert.equal(enters(each, 'finished'), isApplying && event.kind === 'applied')
    if (event.kind === 'applied' || event.kind === 'applyFailed') isApplying = false
    if (has(effects, 'apply')) {
      assert.ok(!isApplying)
      isApplying = true
    }
    assert.equal(each.to.tag === 'applying', isApplying)
  }
})

holds('an outcome needs a source that this node may believe', (steps, rules) => {
  const { hasArbiter, isOwnVote } = rules
  let proposals = 0
  let hasPrepared = false
  for (const each of steps) {
    const { from, event, to, effects } = each
    if (enters(each, 'proposing')) hasPrepared = true
    if (has(effects, 'proposeCommit')) proposals++
    const outcome = outcomeOf(to)
    if (outcome === undefined || outcomeOf(from) !== undefined) continue
    const [isAnswer, isCommit] = [event.answer === outcome, outcome === 'committed']
    const isSoleRefusal = event.answer === 'not mine' && proposals === 1 && !isCommit
    const isJustified = {
      told: event.outcome === outcome,
      commitRecovered: isCommit,
      voteSettled: event.vote === 'no' && !isCommit,
      coordinatorAnswered: isAnswer && (isCommit || (isOwnVote && !hasArbiter)),
      voterAnswered: isAnswer && (isCommit || !hasArbiter),
      arbiterAnswered: (isAnswer && (hasPrepared || (hasArbiter && isOwnVote))) || isSoleRefusal,
    }
    assert.ok(isJustified[event.kind])
  }
})

holds('only a prepared coordinator proposes to commit, and it never proposes to abort', (steps) => {
  let hasStarted = false
  let hasPrepared = false
  for (const each of steps) {
    if (enters(each, 'preparing')) hasStarted = true
    if (hasStarted && each.event.kind === 'prepared') hasPrepared = true
    if (has(each.effects, 'proposeCommit')) assert.ok(hasPrepared)
    if (has(each.effects, 'askArbiter')) assert.ok(!hasStarted)
  }
})

holds('a copy of a store never asks the arbiter', (steps, { hasArbiter, isOwnVote }) => {
  if (steps.some(({ effects }) => has(effects, 'askArbiter'))) assert.ok(hasArbiter && isOwnVote)
})

holds('a transaction leaves the table only if nothing needs its outcome', (steps, rules) => {
  for (const { event, to, effects } of steps) {
    if (!has(effects, 'remove')) continue
    const isEndedByHand = event.isPreparedHere === false && !rules.isNeededByOthers
    assert.ok(to.tag === 'finished' || event.vote === 'read-only' || isEndedByHand)
  }
})

holds('from any state, a settled vote and an outcome lead to the end', (steps, rules) => {
  const ending = [
    { kind: 'voteSettled', vote: 'yes' },
    { kind: 'told', outcome: 'aborted' },
    { kind: 'applied' },
  ]
  const { to } = run(rules, [...steps.map(({ event }) => event), ...ending]).at(-1)
  assert.match(to.tag, /^(finished|released)$/)
})

/** Every state that any events lead to, with at most two proposals. */
function reachableStates() {
  const byKey = new Map()
  const add = (state) => state.proposals > 2 || byKey.set(JSON.stringify(state), state)
  RULES.map(initialState).forEach(add)
  for (const state of byKey.values()) for (const event of EVENTS) add(step(state, event).state)
  return [...byKey.values()]
}

t.test('no state waits idly', async (t) => {
  const idle = reachableStates().filter((state) => {
    if (/^(finished|released|applying)$/.test(state.tag)) return false
    if (!isPreparing(state)) return !has(step(state, WAKE).effects, 'apply', ...QUESTIONS)
    const end = state.tag === 'preparing' ? PROPOSE[1] : { kind: 'voteSettled', vote: 'yes' }
    return isPreparing(step(state, end).state)
  })
  t.strictSame(idle, [])
})

t.test('an arbiter that has lost its records', async (t) => {
  const rules = { hasArbiter: true, isOwnVote: true, isNeededByOthers: false }
  const lost = { kind: 'arbiterAnswered', answer: 'not mine' }
  const committed = { kind: 'arbiterAnswered', answer: 'committed' }
  const lastOf = (...events) => run(rules, [...PROPOSE, ...events]).at(-1)
  t.equal(outcomeOf(lastOf(WAKE, lost).to), 'aborted', 'aborts the only proposal')
  t.equal(lastOf(WAKE, WAKE, lost).to.tag, 'stranded', 'decides nothing after two')
  t.equal(outcomeOf(lastOf(WAKE, WAKE, lost, committed).to), 'committed', 'may get them back')
  t.strictSame(lastOf(WAKE, WAKE, committed, lost).effects, [], 'is ignored after an outcome')
})

t.test('the changes of state are exactly those in the table', async (t) => {
  const next = {}
  for (const state of reachableStates()) {
    const successors = EVENTS.map((event) => step(state, event).state)
    const tags = [...(next[state.tag] ?? []), ...successors.map(({ tag }) => tag)]
    next[state.tag] = [...new Set(tags)].filter((tag) => tag !== state.tag).sort()
  }
  t.strictSame(next, {
    uncertain: ['applying', 'decided', 'preparing', 'released', 'voting'],
    voting: ['applying', 'deferred', 'released', 'uncertain'],
    preparing: ['applying', 'proposing'],
    proposing: ['applying', 'stranded'],
    stranded: ['applying', 'released'],
    deferred: ['applying'],
    applying: ['decided', 'finished'],
    decided: ['applying'],
    finished: [],
    released: [],
  })
})
