import { open } from 'pactdb'

export const db = await open('./data', { shared: true })
