import { FRAME_HEADER, messagesIn } from '../../dist/federation/messages/frames.js'
import { takeFrame as takeFrameWith } from '../../dist/network/outbox.js'

/** Takes the first encoded messages out of a list, as a frame of the federation's protocol. */
export const takeFrame = (messages) => takeFrameWith(FRAME_HEADER, messages)

/** Whether a frame has a message of one of these kinds, or asks for such a step of a backup. */
export function carries(frame, ...kinds) {
  return messagesIn(frame).some(([kind, , body]) => kinds.includes(body?.step?.kind ?? kind))
}
