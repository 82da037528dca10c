import { EXIT, Failure } from './failure.js'
import { JsonError, TooLarge } from './json/json-error.js'
import { fromTaggedJson } from './json/tagged.js'
import { readStdin } from './stdin.js'

/** A number is JSON too, and one that cannot be stored must not turn into a string. */
const MEANT_AS_JSON =
  /^\s*(?:[{["]|(?:true|false|null|-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?)\s*$)/

/** The value that `put` was given, as an argument or for `-` on stdin. */
export async function readValue(argument: string, isString: boolean): Promise<unknown> {
  const text = argument === '-' ? await readStdin() : argument
  if (isString) return text
  if (argument === '-' && text === '') {
    // It is what a command that failed earlier in the pipeline leaves.
    throw new Failure(EXIT.badInput, 'Stdin is empty. To store an empty string, add --string.')
  }
  if (!MEANT_AS_JSON.test(text)) return text
  try {
    return fromTaggedJson(text)
  } catch (cause) {
    if (!(cause instanceof JsonError) || cause instanceof TooLarge) throw cause
    const problem = cause.message.replace(/\.$/, '')
    const message = `${problem}. To store the value as text, add --string.`
    throw new Failure(EXIT.badInput, message, { cause })
  }
}
