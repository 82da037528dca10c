import { Packr } from 'msgpackr'
import { account } from '../accounts.js'

/** For peers that store bytes: the fastest and smallest encoding at hand, with its shape known. */
export const packr = new Packr({ structures: [Object.keys(account(0))] })

/** It learns other shapes as they come. They stay in memory, so no peer pays for storing them. */
export function packrFor({ encoder }) {
  return encoder ? new Packr(encoder) : packr
}
