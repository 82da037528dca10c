// @ts-check
// Loaded ahead of the command, to write its peak resident bytes to the file that PEAK_FILE names.
import { writeFileSync } from 'node:fs'
import { peakResidentBytes } from '../peak-memory.js'

process.on('exit', () => writeFileSync(String(process.env.PEAK_FILE), String(peakResidentBytes())))
