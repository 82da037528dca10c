// Reads and writes the saved definitions, for the code that changes them.
import type { Objects, Step } from '../engine/index.js'
import {
  definitionVersion,
  readDefinition,
  type Definition,
  type IndexDefinition,
} from '../indexing/definition.js'
import { definitionKey } from '../indexing/keys.js'

/** A collection's definition, in any state, as a step or the committed objects show it. */
export function definitionIn(reader: Pick<Objects, 'get'>, name: string): Definition | undefined {
  const version = reader.get(definitionKey(name))
  return version && readDefinition(version)
}

/** Like `definitionIn`, but it reads for update, so that two changes take turns and do not deadlock. */
export function definitionToChange(step: Step, name: string): Definition | undefined {
  const version = step.getForUpdate(definitionKey(name))
  return version && readDefinition(version)
}

/** Writes a definition. */
export function save(step: Step, definition: Definition): void {
  step.write(definitionKey(definition.name), definitionVersion(definition))
}

/** The index of this name, in any state. */
export function indexNamed(
  definition: Definition | undefined,
  name: string,
): IndexDefinition | undefined {
  return definition?.indexes.find((index) => index.name === name)
}
