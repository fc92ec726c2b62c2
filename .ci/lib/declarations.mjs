// Finds what a name in a built .d.ts file stands for, through imports and re-exports, without a type checker.
import { readFileSync } from "node:fs"
import { posix } from "node:path"
import { ts } from "./project.mjs"

const modules = new Map()

const read = (file) => {
  const source = ts.createSourceFile(file, readFileSync(file, "utf8"), ts.ScriptTarget.Latest, true)
  // An import or an export is { from, path }: the names to follow in that module, or in this one without `from`.
  const module = { file, declared: new Map(), imports: new Map(), exports: new Map(), stars: [] }
  for (const node of source.statements) {
    const from = node.moduleSpecifier?.text
    if (from !== undefined || ts.isExportDeclaration(node)) {
      const table = ts.isExportDeclaration(node) ? module.exports : module.imports
      const bindings = node.exportClause ?? node.importClause?.namedBindings
      if (node.importClause?.name) table.set(node.importClause.name.text, { from, path: ["default"] })
      if (bindings?.name) table.set(bindings.name.text, { from, path: [] })
      for (const { name, propertyName = name } of bindings?.elements ?? []) {
        table.set(name.text, { from, path: [propertyName.text] })
      }
      if (ts.isExportDeclaration(node) && bindings === undefined) module.stars.push(from)
      continue
    }
    for (const one of node.declarationList?.declarations ?? [node]) {
      const name = one.name.text
      if (!module.declared.has(name)) module.declared.set(name, { name, module, nodes: [] })
      module.declared.get(name).nodes.push(one)
      if (ts.getCombinedModifierFlags(one) & ts.ModifierFlags.Export) module.exports.set(name, { path: [name] })
    }
  }
  return module
}

/** The parsed form of a .d.ts file. */
export const moduleOf = (file) => modules.get(file) ?? modules.set(file, read(file)).get(file)

const beside = (module, from) => moduleOf(posix.join(module.file, "..", from).replace(/\.js$/, ".d.ts"))

/** The names that a module exports, in order. */
export const exportsOf = (module) =>
  [...new Set([...module.exports.keys(), ...module.stars.flatMap((from) => exportsOf(beside(module, from)))])].sort()

/** Follows a dotted name into the module `from`. It gives `{ declaration, rest }`, `{ module }` or `{ foreign }`. */
export const imported = (module, from, path) => {
  if (from.startsWith(".")) return exported(beside(module, from), path)
  return { foreign: [from.replace(/^effect\//, ""), ...path].join(".") }
}

/** Follows a dotted name among a module's exports. */
export const exported = (module, [name, ...rest]) => {
  if (name === undefined) return { module }
  const link = module.exports.get(name)
  if (link?.from !== undefined) return imported(module, link.from, [...link.path, ...rest])
  if (link !== undefined) return local(module, [...link.path, ...rest])
  const star = module.stars.find((from) => exportsOf(beside(module, from)).includes(name))
  if (star === undefined) throw new Error(`${module.file} does not export ${name}. Is it marked @internal?`)
  return imported(module, star, [name, ...rest])
}

/** Follows a dotted name as it is written inside a module. */
export const local = (module, [name, ...rest]) => {
  const [declaration, link] = [module.declared.get(name), module.imports.get(name)]
  if (declaration !== undefined) return { declaration, rest }
  return link ? imported(module, link.from, [...link.path, ...rest]) : { foreign: [name, ...rest].join(".") }
}
