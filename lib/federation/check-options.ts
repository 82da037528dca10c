import { checker, oneOf, show, type Rule } from '../api/check-options.js'
import { missingMethod } from '../base/plain-objects.js'
import { quote } from '../errors.js'
import { isName, NAME } from '../network/names.js'
import type { FederateOptions } from './api.js'

const PARTICIPANT_METHODS = ['begin', 'inDoubt', 'commitPrepared', 'abortPrepared']

/**
 * The rule for an option that maps names to values. A class's inherited members would go unseen.
 */
export const TABLE: Rule = {
  expected: 'a plain object with one property for each',
  accepts: (value) =>
    typeof value === 'object' &&
    value !== null &&
    Reflect.getPrototypeOf(Reflect.getPrototypeOf(value) ?? Object.prototype) === null,
}

const checkOptions = checker<FederateOptions>('federate', {
  name: NAME,
  transport: {
    expected: 'a transport, such as inProcess() or tcp(options)',
    accepts: (value) => hasMethods(value, ['join']) && !Array.isArray(value),
  },
  procedures: TABLE,
  participants: TABLE,
  commit: oneOf('2pc', '3pc'),
  decisions: {
    expected: 'what etcd(options) returns',
    accepts: (value) =>
      hasMethods(value, ['connect']) && Reflect.get(Object(value), 'kind') === 'etcd',
  },
  timeout: {
    expected: 'a finite number of milliseconds, more than 0',
    accepts: (value) => Number.isFinite(value) && (value as number) > 0,
  },
})

/** Returns the options of `federate`, or throws a `TypeError` that names the wrong one. */
export function checkFederateOptions(store: unknown, given: unknown): FederateOptions {
  const options = checkOptions(given)
  if (!isName(options.name)) throw new TypeError(`federate needs the option name: ${NAME.expected}`)
  if (options.commit === '3pc' && options.decisions !== undefined) {
    throw new TypeError("federate takes either commit: '3pc' or decisions, which do the same job")
  }
  for (const [name, procedure] of Object.entries<unknown>(options.procedures ?? {})) {
    if (typeof procedure === 'function') continue
    throw new TypeError(`The procedure ${quote(name)} must be a function, not ${show(procedure)}`)
  }
  for (const [name, participant] of Object.entries<unknown>(options.participants ?? {})) {
    const subject = `The participant ${quote(name)}`
    if (!isName(name)) throw new TypeError(`${subject} needs ${NAME.expected}`)
    if (participant === store) throw new TypeError(`${subject} is the node's own store`)
    if (!hasMethods(participant, PARTICIPANT_METHODS))
      throw new TypeError(`${subject} must have the methods ${PARTICIPANT_METHODS.join(', ')}`)
  }
  return options
}

function hasMethods(value: unknown, names: string[]): boolean {
  return missingMethod(value, names) === undefined
}
