import type { Branch } from '../../api/transaction.js'
import { handled, rejected } from '../../base/promises.js'
import { JOIN, type Guest, type GuestBranch } from '../../federation/tree/enlistment-host.js'
import { aborted, finished, notItsToEnd } from '../../engine/index.js'
import type { PostgresBranch, PostgresPart, PostgresQueries } from './api.js'
import type { Scope } from './scope.js'
import type { Session } from './session.js'

export function branchOf(session: Session): PostgresBranch & Guest {
  return {
    ...operationsOf(session, session.root),
    prepare: (id) => session.prepare(id),
    abort: () => session.abort(),
    [JOIN](host) {
      session.join(host)
      return shareOf(session, session.root)
    },
  }
}

function partOf(session: Session, scope: Scope): PostgresPart {
  return { ...operationsOf(session, scope), ...endingsOf(session, scope) }
}

/** The node's own grip on a scope. */
function shareOf(session: Session, scope: Scope): GuestBranch {
  return {
    ...endingsOf(session, scope),
    handle: lentHandleOf(session, scope),
    nest: () => shareOf(session, session.nest(scope)),
    windDown: () => session.windDown(scope),
  }
}

/** What `use` gives. Only the node ends the scope, so a try at that fails its owner. */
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
