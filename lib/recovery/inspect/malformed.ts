import { isExhaustion, codeOf } from '../../errors.js'

/** `undefined` if the step meets damage. A failure of the machine is none. */
export function unlessMalformed<T>(parse: () => T): T | undefined {
  try {
    return parse()
  } catch (error) {
    if (isExhaustion(error) || codeOf(error) === 'PACT_IO') throw error
    return undefined
  }
}
