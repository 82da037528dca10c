export const PHASES = ['load', 'checkpoint', 'recovery', 'audit']

const PHASE_AFTER = {
  opening: 'recovery',
  opened: 'audit',
  found: 'load',
  checkpointing: 'checkpoint',
  checkpointed: 'load',
}

/** Follows the victims' events. Once one is dead, `current` is the phase in which it died. */
export class PhaseTracker {
  current
  #since
  /** How long each phase took when it last ran to its end. */
  lastMs = {}

  follow({ event, at }) {
    if (!(event in PHASE_AFTER)) return
    // Only a new process opens, and its clock starts afresh.
    if (event !== 'opening') this.lastMs[this.current] = at - this.#since
    this.current = PHASE_AFTER[event]
    this.#since = at
  }
}
