// Imported first, so that every later test, and every child that it starts, gets this method.
process.env.RECOVERY = 'shadow'
