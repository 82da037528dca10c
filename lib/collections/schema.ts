// Runs a user's Standard Schema, which may answer at once or with a promise.
import type { StandardSchemaV1 } from '@standard-schema/spec'
import type { Rule } from '../api/check-options.js'
import { missingMethod } from '../base/plain-objects.js'
import { isPromiseLike } from '../base/promises.js'
import type { StepBody } from '../engine/index.js'
import { escapeControls, PactError, quote } from '../errors.js'

/** Accepts a Standard Schema, which may be a function, as ArkType's are. */
export const SCHEMA: Rule = {
  expected: 'a Standard Schema, such as one of Zod, Valibot or ArkType',
  accepts: (value) =>
    missingMethod(Reflect.get(Object(value), '~standard'), ['validate']) === undefined,
}

/** A message names this many issues. The error's `issues` has them all. */
const ISSUES_SHOWN = 3

/**
 * Returns the schema's output, or a promise of it. A refusal is `PACT_INVALID_VALUE`, and `subject`
 * names the collection or the queue in it.
 */
export function validate(schema: StandardSchemaV1, value: unknown, subject: string): unknown {
  const result = schema['~standard'].validate(value)
  if (!isPromiseLike(result)) return outputOf(result, subject)
  return Promise.resolve(result).then((settled) => outputOf(settled, subject))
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
