import t from 'tap'
import { errorsIn } from '../docs/compiler.js'
import { releasedPackage } from '../support/released.js'

// Each `@ts-expect-error` is itself an error if the line below it compiles.

const TYPED = `
import { open } from 'pactdb'
import { federate, type FederatedTransaction, type Node, type Participants } from 'pactdb/federation'

const bank = {
  withdraw: async (tx: FederatedTransaction<number>, args: { account: string; amount: number }) =>
    tx.update(args.account, (before = 0) => before - args.amount),
  ping: () => 'pong' as const,
}
interface Nodes {
  bank: typeof bank
  mail: { send(tx: FederatedTransaction, to?: string): Promise<void> }
}
await federate(await open<number>('bank'), { name: 'bank', procedures: bank })

const shop: Node<unknown, Participants, Nodes> = await federate(await open('shop'), {
  name: 'shop',
  procedures: {
    order: (tx) => tx.call('bank', 'ping'),
    // @ts-expect-error
    misspelt: (tx) => tx.call('bank', 'pong'),
  },
})
const untypedHelper = (tx: FederatedTransaction) => tx.call<number>('any', 'thing')
const untypedNode: Node = shop

await shop.transaction(async (tx) => {
  const balance: number = await tx.call('bank', 'withdraw', { account: 'alice', amount: 30 })
  const pong: 'pong' = await tx.call('bank', 'ping')
  await tx.call('mail', 'send')
  await untypedHelper(tx)
  // @ts-expect-error
  await tx.call('bank', 'withdrew', { account: 'alice', amount: 30 })
  // @ts-expect-error
  await tx.call('bnak', 'ping')
  // @ts-expect-error
  await tx.call('mail', 'ping')
  // @ts-expect-error
  await tx.call('bank', 'withdraw', { account: 'alice', amount: '30' })
  // @ts-expect-error
  await tx.call('bank', 'withdraw')
  // @ts-expect-error
  const text: string = await tx.call('bank', 'withdraw', { account: 'alice', amount: 30 })
  // @ts-expect-error
  await tx.transaction((sub) => sub.call('bank', 'pong'))
})
`

const AS_RELEASED = `
import { open, type Store } from 'pactdb'
import { federate } from 'pactdb/federation'
import type * as F from 'pactdb/federation'

type Extra = { extra: Store<string> }
const pay: F.Procedure<number, Extra> = (tx, amount: number) => tx.call<boolean>('y', 'pay', amount)
const options: F.FederateOptions<number, Extra> = { name: 'x', procedures: { pay } }
const node: F.Node<number, Extra> = await federate<number, Extra>(await open<number>('x'), options)
const inferred = await federate(await open<number>('y'), { name: 'y', procedures: { a: (tx) => tx.call('x', 'b') } })

const work: F.FederatedWork<number, Extra, number> = (tx) => tx.call('y', String(Math.random()), 1)
const total: number = await node.transaction(work)
const text: string = await inferred.transaction((tx) => tx.call<string>('y', 'any'))
// @ts-expect-error
const unchecked: string = await inferred.transaction(async (tx) => { const result = await tx.call('y', 'any'); return result })

function forward<V, P extends F.Participants>(tx: F.FederatedTransaction<V, P>, ...args: Parameters<F.FederatedTransaction['call']>) {
  return tx.call<V>(...args)
}
class Logged implements Pick<F.FederatedTransaction, 'call'> {
  constructor(readonly tx: F.FederatedTransaction) {}
  call<T>(node: string, procedure: string, args?: unknown) {
    return this.tx.call<T>(node, procedure, args)
  }
}
interface Narrowed extends F.FederatedTransaction {
  call<T>(node: 'x' | 'y', procedure: string, args?: unknown): Promise<T>
}
`

t.test("with its peers' types, a node's wrong calls do not compile", async (t) => {
  t.strictSame(errorsIn(TYPED), [])
})

t.test('a program that compiled against the release still does', async (t) => {
  t.strictSame(errorsIn(AS_RELEASED, releasedPackage()), [])
  t.strictSame(errorsIn(AS_RELEASED), [])
})
