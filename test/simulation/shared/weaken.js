import { CommitTokens } from '../../../dist/engine/commit-tokens.js'
import { FileFollower } from '../../../dist/recovery/follow/file-follower.js'
import { RetryGroup } from '../../../dist/transaction/retry-group.js'

// Each takes one protection away, from outside and for the rest of the process.

export const nothing = () => undefined

/** A commit is saved without its token, so a client whose link was lost sends it again. */
export function withoutCommitTokens() {
  CommitTokens.prototype.addTo = nothing
}

/** A read does not look at the publication. The timer and the owner's answers still move a follower. */
export function withoutFreshnessCheck() {
  FileFollower.prototype.refresh = nothing
}

/** A retry in a group does not see the writes of those before it. */
export function withoutWritesOfGroups() {
  const { partFor } = RetryGroup.prototype
  RetryGroup.prototype.partFor = function (writes) {
    const part = partFor.call(this, [])
    return part && { ...part, writes }
  }
}

export function withoutDeletionOfTokens() {
  CommitTokens.prototype.forget = nothing
}
