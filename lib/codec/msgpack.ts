import { C1, Unpackr } from 'msgpackr'
import separate from 'msgpackr/index-no-eval'

// An extension that an application adds to msgpackr, for `Date` say, changes how every `Packr` of
// that module writes. So packing uses msgpackr's other build, which has a registry of its own.
// Unpacking uses the main build, which is faster, and meets only the built-in types.

export const { Packr, RESET_BUFFER_MODE, REUSE_BUFFER_MODE } = separate
export { Unpackr }

/** What msgpackr knows dates by, whatever fake timers put in its place later. */
export const PackableDate = Date

/** The one byte that MessagePack never uses, as each build stands for it. */
export const MARK_TO_PACK: unknown = separate.C1
export const UNPACKED_MARK: unknown = C1
