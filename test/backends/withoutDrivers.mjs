/** A loader that makes Node look for the optional drivers where nothing is installed. */
export const resolve = (specifier, context, next) =>
  next(
    specifier,
    /^(ioredis|@effect\/sql-pg)/.test(specifier) ? { ...context, parentURL: "file:///nowhere/a.js" } : context,
  )
