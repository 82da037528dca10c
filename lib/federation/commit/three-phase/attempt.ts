import type { Outcome } from '../../../engine/index.js'
import type { SessionIds } from '../../messages/protocol.js'
import type { Requests } from '../../messages/messenger.js'
import type { State } from './member-states.js'

type Step = 'getState' | 'preCommit' | 'preAbort'
type Joined = Extract<State, { outcome: 'joined' }>

/** What ends a step: a quorum, an outcome that is known already, or too few answers. */
type Answer = Joined[] | Outcome | undefined

/**
 * One leader's try at a decision. An outcome is decided once a quorum has accepted it in one
 * attempt. Any two quorums share a member, so each later leader hears of it and proposes it again.
 */
export class Attempt {
  /** The highest number that a member has promised to another. */
  supersededBy = 0
  readonly #requests: Requests
  readonly #family: string
  readonly #members: SessionIds
  readonly #number: number

  constructor(requests: Requests, family: string, members: SessionIds, number: number) {
    this.#requests = requests
    this.#family = family
    this.#members = members
    this.#number = number
  }

  /** Only the coordinator's first attempt may start here, since nothing was accepted before it. */
  async propose(outcome: Outcome): Promise<Outcome | undefined> {
    const answer = await this.#ask(outcome === 'committed' ? 'preCommit' : 'preAbort')
    return Array.isArray(answer) ? outcome : answer
  }

  /** Proposes what was accepted last, or else to abort. */
  async terminate(): Promise<Outcome | undefined> {
    const answer = await this.#ask('getState')
    if (!Array.isArray(answer)) return answer
    const accepted = answer.flatMap(({ accepted }) => (accepted ? [accepted] : []))
    return this.propose(accepted.sort(([a], [b]) => b - a).at(0)?.[1] ?? 'aborted')
  }

  #ask(step: Step): Promise<Answer> {
    // Of an even number of members the coordinator does not count, so that its death breaks a tie.
    const firstThatCounts = 1 - (this.#members.length % 2)
    const counting = this.#members.length - firstThatCounts
    const quorum = (counting + 1) / 2
    const joined: Joined[] = []
    let absent = 0
    return new Promise((resolve) => {
      const end = (answer: Answer): void => {
        for (const cancel of cancels) cancel()
        resolve(answer)
      }
      const hear = (index: number, state: State | undefined): void => {
        if (state?.outcome === 'committed' || state?.outcome === 'aborted') {
          return end(state.outcome)
        }
        // One such member is no veto: it may be unable to lead, as with a full disk.
        if (state?.outcome === 'superseded')
          this.supersededBy = Math.max(this.supersededBy, state.by)
        if (index < firstThatCounts) return
        if (state?.outcome !== 'joined') {
          if (++absent === quorum) end(undefined)
        } else if (joined.push(state) === quorum) end(joined)
      }
      const cancels = this.#members.map(([node, stamp], index) =>
        this.#requests.send(
          node,
          step,
          { family: this.#family, stamp, attempt: this.#number },
          (state) => hear(index, state),
          () => hear(index, undefined),
        ),
      )
    })
  }
}
