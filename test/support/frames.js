import { messagesIn } from '../../dist/federation/messages/frames.js'

/** Whether a frame has a message of one of these kinds, or asks for such a step of a backup. */
export function carries(frame, ...kinds) {
  return messagesIn(frame).some(([kind, , body]) => kinds.includes(body?.step?.kind ?? kind))
}
