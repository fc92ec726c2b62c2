/**
 * Decides which Host headers a server answers. Any web site can point a name of its own at 127.0.0.1 and so have a
 * visitor's browser read a loopback server. Such a request carries that name.
 */

const isLoopback = (name: string): boolean => /^(?:localhost|::1|(?:::ffff:)?127(?:\.\d{1,3}){3})$/.test(name)

/** Whether a server that is bound to the address `bound` answers a request with this Host header. */
export const admits = (bound: string, allowed: ReadonlyArray<string> | undefined, header = ""): boolean => {
  if (allowed === undefined && !isLoopback(bound)) return true
  const [, bracketed, plain] = /^(?:\[([\da-f:.]+)\]|([\w.-]+))(?::\d*)?$/.exec(header.toLowerCase()) ?? []
  const name = bracketed ?? plain
  return name !== undefined && (isLoopback(name) || (allowed?.includes(name) ?? false))
}
