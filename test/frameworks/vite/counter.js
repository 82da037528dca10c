import { open } from 'pactdb'

export const db = await open('./data', { shared: true })
export const edition = 0
export const visit = () => db.transaction((tx) => tx.update('visits', (n = 0) => n + 1))
