import { RetryLoop, within } from '../engine/index.js'
import { Backups } from './backup/backups.js'
import { CommitGate } from './backup/commit-gate.js'
import { BranchSearch } from './commit/branch-search.js'
import { Coordinator } from './commit/coordinator.js'
import { Deciders } from './commit/deciders.js'
import { InDoubtTable } from './commit/in-doubt-table.js'
import { Participant } from './commit/participant.js'
import { Proposer } from './commit/proposer.js'
import { Resources } from './commit/resource-managers.js'
import { Termination } from './commit/termination.js'
import type { Roles } from './commit/top-level.js'
import { EdgeChasing } from './deadlock/edge-chasing.js'
import { HiddenWaits } from './deadlock/hidden-waits.js'
import { FederatedHandle, type Procedures } from './handles/federated-handle.js'
import type { Handlers } from './messages/messenger.js'
import type { NodeContext } from './node-context.js'
import { Operations } from './tree/operations.js'
import { Orphans } from './tree/orphans.js'
import { TransactionTrees } from './tree/transaction-trees.js'

/** Wires the parts of a node together, and gives each message and each tick to those it is for. */
export class Services implements Roles {
  readonly context: NodeContext
  readonly trees: TransactionTrees
  readonly doubts: InDoubtTable
  readonly coordinator: Coordinator
  readonly participant: Participant
  readonly branchSearch: BranchSearch
  readonly termination: Termination
  readonly deciders: Deciders
  readonly proposer: Proposer
  readonly edgeChasing: EdgeChasing
  readonly gate: CommitGate
  readonly backups: Backups
  readonly #hiddenWaits: HiddenWaits
  readonly #orphans: Orphans
  readonly #operations: Operations

  constructor(context: NodeContext, procedures: Procedures) {
    const resources = new Resources(context)
    this.context = context
    this.trees = new TransactionTrees(context)
    this.doubts = new InDoubtTable(context, this.trees, resources)
    this.coordinator = new Coordinator(context, this.trees)
    this.deciders = new Deciders(context, this.trees, this.doubts, this.coordinator)
    this.participant = new Participant(context, this.trees, this.doubts, resources, this.deciders)
    this.branchSearch = new BranchSearch(context, this.doubts, resources, this.deciders)
    this.termination = new Termination(context, this.doubts, this.trees, this.deciders)
    this.proposer = new Proposer(context, this.doubts, this.coordinator, this.termination)
    this.edgeChasing = new EdgeChasing(context, this.trees)
    this.gate = new CommitGate(this.trees, this.doubts)
    this.backups = new Backups({ context, gate: this.gate, coordinator: this.coordinator })
    this.#hiddenWaits = new HiddenWaits(this.trees)
    this.#orphans = new Orphans(context, this.trees)
    this.#operations = new Operations(this.trees, (parent, name, args) =>
      RetryLoop.start(
        context.engine.transactions.context,
        within(parent),
        (tx) => new FederatedHandle(tx, procedures).runProcedure(name, args),
        {},
      ),
    )
  }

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
    getDecision: ({ family }) => this.coordinator.getDecision(family),
    getOutcome: (request) => this.participant.getOutcome(request),
    getState: (request, from) => this.deciders.threePhase.answer(request, from),
    preCommit: (request, from) => this.deciders.threePhase.answer(request, from, 'committed'),
    preAbort: (request, from) => this.deciders.threePhase.answer(request, from, 'aborted'),
    forget: (request) => {
      this.deciders.threePhase.forget(request)
      return {}
    },
    getStatus: (request, from) => this.#orphans.status(request, from),
    victim: ({ family, id, time }) => {
      this.context.engine.hybridClock.witness(time)
      this.trees.member(family, id)?.giveWay()
      return {}
    },
    probe: (request) => {
      this.edgeChasing.receive(request)
      return {}
    },
    openBackup: (request) => this.backups.shares.open(request),
    stepBackup: (request) => this.backups.shares.step(request),
  }

  tick(): void {
    this.trees.tick()
    this.coordinator.tick()
    this.branchSearch.tick()
    this.termination.tick()
    this.deciders.tick()
    this.edgeChasing.tick()
    this.#hiddenWaits.tick()
    this.#orphans.tick()
    this.backups.shares.tick()
  }
}
