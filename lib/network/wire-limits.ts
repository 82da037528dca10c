import { MAX_VALUE_BYTES, MiB } from '../base/limits.js'

/** The version of the wire format. Nodes of different versions refuse each other. */
export const PROTOCOL_VERSION = 1

/** The largest frame that a transport must carry: the largest value, and the message around it. */
export const MAX_FRAME_BYTES = MAX_VALUE_BYTES + 16 * MiB
