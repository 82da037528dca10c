import { MAX_VALUE_BYTES, MiB } from '../base/limits.js'

/** Nodes that differ in this refuse each other. */
export const PROTOCOL_VERSION = 1

/** The largest value, with room for the message around it. */
export const MAX_FRAME_BYTES = MAX_VALUE_BYTES + 16 * MiB
