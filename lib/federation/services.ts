import { Run, within } from '../transaction/run.js'
import { Backups } from './backup/backups.js'
import { CommitGate } from './backup/commit-gate.js'
import { Arbiters } from './commit/arbiters.js'
import { Arbitration } from './commit/arbitration.js'
import { BranchSearch } from './commit/branch-search.js'
import { Coordinator } from './commit/coordinator.js'
import { Doubts } from './commit/doubts.js'
import { Participant } from './commit/participant.js'
import { Resources } from './commit/resources.js'
import { Termination } from './commit/termination.js'
import type { Roles } from './commit/top-level.js'
import { EdgeChasing } from './deadlock/edge-chasing.js'
import { HiddenWaits } from './deadlock/hidden-waits.js'
import { Families } from './family/families.js'
import { Operations } from './family/operations.js'
import { Orphans } from './family/orphans.js'
import { FederatedHandle, type Procedures } from './handles/federated-handle.js'
import type { Handlers } from './messages/responder.js'
import type { Site } from './site.js'

/** Wires the parts of a node together, and gives each message and each tick to those it is for. */
export class Services implements Roles {
  readonly site: Site
  readonly families: Families
  readonly doubts: Doubts
  readonly coordinator: Coordinator
  readonly participant: Participant
  readonly branchSearch: BranchSearch
  readonly termination: Termination
  readonly arbiters: Arbiters
  readonly arbitration: Arbitration
  readonly edgeChasing: EdgeChasing
  readonly gate: CommitGate
  readonly backups: Backups
  readonly #hiddenWaits: HiddenWaits
  readonly #orphans: Orphans
  readonly #operations: Operations

  constructor(site: Site, procedures: Procedures) {
    const resources = new Resources(site)
    this.site = site
    this.families = new Families(site)
    this.doubts = new Doubts(site, this.families, resources)
    this.coordinator = new Coordinator(site, this.families)
    this.arbiters = new Arbiters(site, this.families, this.doubts, this.coordinator)
    this.participant = new Participant(site, this.families, this.doubts, resources, this.arbiters)
    this.branchSearch = new BranchSearch(site, this.doubts, resources, this.arbiters)
    this.termination = new Termination(site, this.doubts, this.families, this.arbiters)
    this.arbitration = new Arbitration(site, this.doubts, this.coordinator, this.termination)
    this.edgeChasing = new EdgeChasing(site, this.families)
    this.gate = new CommitGate(this.families, this.doubts)
    this.backups = new Backups({ site, gate: this.gate, coordinator: this.coordinator })
    this.#hiddenWaits = new HiddenWaits(this.families)
    this.#orphans = new Orphans(site, this.families)
    this.#operations = new Operations(this.families, (parent, name, args) =>
      Run.start(
        site.engine,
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
      return this.families.abort(request)
    },
    abortChild: (request) => {
      this.families.abortChild(request)
      return {}
    },
    getDecision: ({ family }) => this.coordinator.getDecision(family),
    getOutcome: (request) => this.participant.getOutcome(request),
    getState: (request, from) => this.arbiters.threePhase.answer(request, from),
    preCommit: (request, from) => this.arbiters.threePhase.answer(request, from, 'committed'),
    preAbort: (request, from) => this.arbiters.threePhase.answer(request, from, 'aborted'),
    forget: (request) => {
      this.arbiters.threePhase.forget(request)
      return {}
    },
    getStatus: (request, from) => this.#orphans.status(request, from),
    victim: ({ family, id, time }) => {
      this.site.engine.hybridClock.witness(time)
      this.families.member(family, id)?.giveWay()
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
    this.families.tick()
    this.coordinator.tick()
    this.branchSearch.tick()
    this.termination.tick()
    this.arbiters.tick()
    this.edgeChasing.tick()
    this.#hiddenWaits.tick()
    this.#orphans.tick()
    this.backups.shares.tick()
  }
}
