import { checkSalvageOptions } from '../api/check-options.js'
import type { SalvageOptions, SalvageResult } from '../api/salvage.js'
import { salvageDirectory, ValueCodec, type Environment } from '../engine/index.js'
import { directoryBeside } from './locations.js'
import { contextFor } from './context.js'

export async function salvageStore(
  environment: Environment,
  location: string | URL,
  into: string | URL,
  given?: SalvageOptions,
): Promise<SalvageResult> {
  const codec = new ValueCodec()
  const context = contextFor(environment, location, codec.shapes, checkSalvageOptions(given))
  return salvageDirectory(context, codec, await directoryBeside(context, into, 'new store'))
}
