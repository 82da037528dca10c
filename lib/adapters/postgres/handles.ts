import type { Branch } from '../../api/transaction.js'
import { handled, rejected } from '../../base/promises.js'
import { aborted, finished, notItsToEnd } from '../../engine/index.js'
import { attachable, type AdapterBranch } from '../../federation/tree/branch-host.js'
import type { PostgresBranch, PostgresPart, PostgresQueries } from './api.js'
import type { Scope } from './scope.js'
import type { Session } from './session.js'

// The objects through which users and the node reach a branch. Each is a thin view of one `Scope`
// of a `Session`.

export function branchOf(session: Session): PostgresBranch {
  const branch: PostgresBranch = {
    ...operationsOf(session, session.root),
    prepare: (id) => session.prepare(id),
    abort: () => session.abort(),
  }
  return attachable(branch, (host) => {
    session.join(host)
    return shareOf(session, session.root)
  })
}

function partOf(session: Session, scope: Scope): PostgresPart {
  return { ...operationsOf(session, scope), ...endingsOf(session, scope) }
}

/** The node's own view of a scope, through which it commits or aborts that scope. */
function shareOf(session: Session, scope: Scope): AdapterBranch {
  return {
    ...endingsOf(session, scope),
    handle: lentHandleOf(session, scope),
    nest: () => shareOf(session, session.nest(scope)),
    finishOperations: () => session.finishOperations(scope),
  }
}

/**
 * The handle that `tx.use` gives to a user. Only the node may end the scope, so an attempt to end
 * it through this handle fails the transaction.
 */
function lentHandleOf(session: Session, scope: Scope): PostgresPart & Branch {
  const refuse = (): Promise<never> => {
    const error = notItsToEnd()
    scope.noteFailure(error)
    return handled(rejected(error))
  }
  return {
    ...operationsOf(session, scope),
    commit: refuse,
    prepare: refuse,
    abort() {
      if (scope.state === 'ended' && !scope.isUndone) return rejected(finished())
      scope.noteFailure(aborted('its caller chose to'))
      return Promise.resolve()
    },
  }
}

function operationsOf(session: Session, scope: Scope): Pick<PostgresPart, 'query' | 'nest'> {
  const query = (...args: unknown[]): Promise<unknown> => handled(session.query(scope, args))
  return {
    query: query as PostgresQueries['query'],
    nest: () => partOf(session, session.nest(scope)),
  }
}

function endingsOf(session: Session, scope: Scope): Pick<PostgresPart, 'commit' | 'abort'> {
  return { commit: () => session.commitPart(scope), abort: () => session.abortPart(scope) }
}
