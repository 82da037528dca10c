// Imported first, so that every test that follows, and every child that it starts, gets this method.
process.env.RECOVERY = 'shadow'
