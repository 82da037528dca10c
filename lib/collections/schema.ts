// Runs a user's Standard Schema, which may answer at once or with a promise.
import type { StandardSchemaV1 } from '@standard-schema/spec'
import type { Rule } from '../api/check-options.js'
import { missingMethod } from '../base/plain-objects.js'
import { ignore, isPromiseLike } from '../base/promises.js'
import type { StepBody, ValueCodec } from '../engine/index.js'
import { escapeControls, PactError, quote } from '../errors.js'

/** Accepts a Standard Schema, which may be a function, as ArkType's are. */
export const SCHEMA: Rule = {
  expected: 'a Standard Schema, such as one of Zod, Valibot or ArkType',
  accepts: (value) =>
    missingMethod(Reflect.get(Object(value), '~standard'), ['validate']) === undefined,
}

/** A message names this many issues. The error's `issues` has them all. */
const ISSUES_SHOWN = 3

/** The schemas that have answered with a promise. Nothing else tells that one is async. */
const asyncSchemas = new WeakSet<StandardSchemaV1>()

/**
 * Returns the schema's output, or a promise of it. A refusal is `PACT_INVALID_VALUE`, and `subject`
 * names the collection or the queue in it.
 *
 * An async schema may read its input after the caller has changed it, so it is given a copy. The
 * call that first shows it to be async is therefore made again.
 */
export function validate(
  schema: StandardSchemaV1,
  codec: ValueCodec,
  value: unknown,
  subject: string,
): unknown {
  const isKnownAsync = asyncSchemas.has(schema)
  const result = schema['~standard'].validate(isKnownAsync ? copyIfAble(codec, value) : value)
  if (!isPromiseLike(result)) return outputOf(result, subject)
  const settling = Promise.resolve(result)
  if (isKnownAsync) return settling.then((settled) => outputOf(settled, subject))
  settling.catch(ignore)
  asyncSchemas.add(schema)
  return validate(schema, codec, value, subject)
}

/** Input that cannot be stored is passed as it is, since the schema may turn it into what can. */
function copyIfAble(codec: ValueCodec, value: unknown): unknown {
  try {
    return codec.copy(value)
  } catch {
    return value
  }
}

/**
 * Returns a body that gives a value, or throws its promise's error. Until the promise has settled it
 * waits, so its step keeps its place among the transaction's operations.
 */
export function awaited<T>(value: T | PromiseLike<T>): StepBody<T> {
  if (!isPromiseLike(value)) return () => value
  let outcome: { value: T } | { error: unknown } | undefined
  const settled = Promise.resolve(value).then(
    (result) => void (outcome = { value: result }),
    (error: unknown) => void (outcome = { error }),
  )
  return (step) => {
    if (outcome === undefined) return step.suspend(settled)
    if ('error' in outcome) throw outcome.error
    return outcome.value
  }
}

function outputOf(result: StandardSchemaV1.Result<unknown>, subject: string): unknown {
  if (!result.issues) return result.value
  const issues = [...result.issues]
  const shown = issues.slice(0, ISSUES_SHOWN).map(describeIssue)
  if (issues.length > ISSUES_SHOWN) shown.push(`and ${issues.length - ISSUES_SHOWN} more`)
  const message = `The schema of ${subject} refuses the value (${shown.join('; ')}). Nothing was written.`
  throw Object.assign(new PactError('PACT_INVALID_VALUE', message), { issues })
}

function describeIssue({ message, path = [] }: StandardSchemaV1.Issue): string {
  const steps = Array.from(path, (step) => String(typeof step === 'object' ? step.key : step))
  return (steps.length === 0 ? '' : `${quote(steps.join('.'))}: `) + escapeControls(message)
}
