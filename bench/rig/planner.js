import { accountsOf } from './keys.js'

const DEEPEST = 3
const ROTA = ['audit', ...Array(5).fill(['transfer', 'lists']).flat()]

export const WORKLOADS = [...new Set(ROTA)]

/** Makes up one client's transactions, as trees of the steps that steps.js carries out. */
export class Planner {
  #chance
  #lists
  #nodes
  #planned = 0

  /** `lists` maps each node's name to its `Lists`. */
  constructor(chance, lists) {
    this.#chance = chance
    this.#lists = lists
    this.#nodes = [...lists.keys()]
  }

  next() {
    const workload = ROTA[this.#planned++ % ROTA.length]
    if (workload === 'audit') return { workload, steps: this.#audit() }
    const steps = workload === 'transfer' ? this.#transfer() : this.#listSteps(0)
    return { workload, steps, givesUp: this.#chance.oneIn(20) }
  }

  #audit() {
    return this.#scatter(this.#chance.shuffled(this.#nodes).map((node) => ({ kind: 'sum', node })))
  }

  /** The append is a receipt: it tells in the end whether the money should have moved. */
  #transfer() {
    const amount = this.#chance.between(1, 50)
    const steps = this.#scatter([this.#pay(-amount), this.#pay(amount), this.#append()])
    if (!this.#chance.oneIn(4)) return steps
    const forgery = { ...this.#child([this.#pay(amount)]), givesUp: true, isCaught: true }
    return this.#chance.shuffled([...steps, forgery])
  }

  #listSteps(depth) {
    const { between, below, oneIn } = this.#chance
    const child = () => ({
      ...this.#child(this.#listSteps(depth + 1)),
      ...(oneIn(2) && { isCaught: true, givesUp: oneIn(2) }),
    })
    return Array.from({ length: between(1, depth === 0 ? 4 : 2) }, () => {
      const choice = below(depth < DEEPEST ? 11 : 8)
      if (choice < 4) return this.#append()
      if (choice < 7) return { kind: 'read', ...this.#someList() }
      if (choice < 8) return this.#scan()
      return choice < 10 ? child() : { kind: 'together', children: [child(), child()] }
    })
  }

  /** All the steps are taken: directly, down a chain of calls, or side by side. */
  #scatter(steps) {
    const { oneIn } = this.#chance
    const handDown = (step) => {
      const call = { kind: 'child', node: step.node, steps: [step] }
      return oneIn(2) ? call : this.#child([oneIn(2) ? call : step])
    }
    if (oneIn(3)) return [{ kind: 'together', children: steps.map(handDown) }]
    return steps.map((step) => (oneIn(3) ? handDown(step) : step))
  }

  /** A subtransaction where its parent runs, or a call to any node, those up the chain included. */
  #child(steps) {
    const { oneIn, pick } = this.#chance
    return { kind: 'child', node: oneIn(3) ? undefined : pick(this.#nodes), steps }
  }

  #pay(amount) {
    const node = this.#chance.pick(this.#nodes)
    return { kind: 'pay', node, key: this.#chance.pick(accountsOf(node)), amount }
  }

  #append() {
    const list = this.#someList()
    this.#lists.get(list.node).countAppend()
    return { kind: this.#chance.pick(['appendByUpdate', 'appendByPut']), ...list }
  }

  #scan() {
    const { pick, below, between, oneIn } = this.#chance
    const node = pick(this.#nodes)
    const { live } = this.#lists.get(node)
    const first = below(live.length)
    return { kind: 'scan', node, keys: live.slice(first, first + between(2, 4)), reverse: oneIn(2) }
  }

  #someList() {
    const node = this.#chance.pick(this.#nodes)
    return { node, key: this.#chance.pick(this.#lists.get(node).live) }
  }
}
