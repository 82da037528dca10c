import { Backups } from './backup/backups.js'
import { CommitGate } from './backup/commit-gate.js'
import { Coordinator } from './commit/coordinator.js'
import { Deciders } from './commit/deciders.js'
import { InDoubtTable } from './commit/in-doubt-table.js'
import { Participant } from './commit/participant.js'
import { Proposer } from './commit/proposer.js'
import { RecoveryScan } from './commit/recovery-scan.js'
import { ResourceManagers } from './commit/resource-managers.js'
import type { Roles } from './commit/top-level.js'
import { EdgeChasing } from './deadlock/edge-chasing.js'
import { HiddenWaits } from './deadlock/hidden-waits.js'
import { procedureRunner, type Procedures } from './handles/federated-handle.js'
import type { Handlers } from './messages/messenger.js'
import type { NodeContext } from './node-context.js'
import { Operations } from './tree/operations.js'
import { Orphans } from './tree/orphans.js'
import { TransactionTrees } from './tree/transaction-trees.js'

/** Builds the components of one node, and routes each incoming request and each tick to them. */
export class NodeComponents implements Roles {
  readonly context: NodeContext
  readonly trees: TransactionTrees
  readonly inDoubt: InDoubtTable
  readonly coordinator: Coordinator
  readonly participant: Participant
  readonly recoveryScan: RecoveryScan
  readonly deciders: Deciders
  readonly proposer: Proposer
  readonly edgeChasing: EdgeChasing
  readonly gate: CommitGate
  readonly backups: Backups
  readonly #hiddenWaits: HiddenWaits
  readonly #orphans: Orphans
  readonly #operations: Operations

  constructor(context: NodeContext, procedures: Procedures) {
    const resourceManagers = new ResourceManagers(context)
    const trees = new TransactionTrees(context)
    const coordinator = new Coordinator(context, trees)
    const deciders = new Deciders(context, trees, coordinator)
    const inDoubt = new InDoubtTable({ context, trees, resourceManagers, deciders })
    this.context = context
    this.trees = trees
    this.coordinator = coordinator
    this.deciders = deciders
    this.inDoubt = inDoubt
    this.participant = new Participant(context, trees, inDoubt, deciders)
    this.proposer = new Proposer(context, inDoubt, coordinator)
    this.recoveryScan = new RecoveryScan(context, inDoubt, resourceManagers)
    this.edgeChasing = new EdgeChasing(context, this.trees)
    this.gate = new CommitGate(this.trees, this.inDoubt)
    this.backups = new Backups({ context, gate: this.gate, coordinator: this.coordinator })
    this.#hiddenWaits = new HiddenWaits(this.trees)
    this.#orphans = new Orphans(context, this.trees)
    this.#operations = new Operations(this.trees, procedureRunner(procedures))
  }

  /** The handler of each kind of request. On the wire, `family` is a top-level transaction's id. */
  readonly handlers: Handlers = {
    operation: (request) => this.#operations.receive(request),
    canCommit: (request) => {
      if (!this.#operations.writeBeforeVote(request)) return { outcome: 'blocked' }
      return this.participant.admit(request, () =>
        this.gate.vote(request, () => this.participant.canCommit(request)),
      )
    },
    doCommit: (request, from) => this.participant.doCommit(request, from),
    doAbort: (request, from) => {
      this.participant.doAbort(request.family, from)
      return this.trees.abort(request)
    },
    abortChild: (request) => {
      this.trees.abortChild(request)
      return {}
    },
    getDecision: (request) => this.coordinator.getDecision(request.family),
    getOutcome: (request) => this.participant.getOutcome(request),
    getState: (request, from) => this.deciders.threePhase.answer(request, from),
    preCommit: (request, from) => this.deciders.threePhase.answer(request, from, 'committed'),
    preAbort: (request, from) => this.deciders.threePhase.answer(request, from, 'aborted'),
    forget: (request) => {
      this.deciders.threePhase.forget(request)
      return {}
    },
    getStatus: (request, from) => this.#orphans.status(request, from),
    victim: ({ family: treeId, id, time }) => {
      this.context.engine.hybridClock.witness(time)
      this.trees.member(treeId, id)?.giveWay()
      return {}
    },
    probe: (request) => {
      this.edgeChasing.receive(request)
      return {}
    },
    openBackup: (request) => this.backups.server.open(request),
    stepBackup: (request) => this.backups.server.step(request),
  }

  /** Lets each component repeat, give up or forget whatever is due. */
  tick(): void {
    this.trees.tick()
    this.coordinator.tick()
    this.recoveryScan.tick()
    this.inDoubt.tick()
    this.deciders.tick()
    this.edgeChasing.tick()
    this.#hiddenWaits.tick()
    this.#orphans.tick()
    this.backups.server.tick()
  }
}
