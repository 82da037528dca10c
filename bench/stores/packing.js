import { Packr } from 'msgpackr'
import { account } from '../accounts.js'

/** For peers that store bytes: the fastest and smallest encoding at hand, with its shape known. */
export const packr = new Packr({ structures: [Object.keys(account(0))] })
