import { z } from 'zod'

/** The environment variables that the shop reads. */
export const settings = z
  .object({
    PORT: z.coerce.number().int().min(0).max(65_535).default(3000),
    DATA: z.string().default('./shop-data'),
    HOLD_MS: z.coerce.number().int().positive().default(60_000),
  })
  .parse(process.env)
