// The public types as text. Names are resolved, so neither a file's path nor the way that it is imported shows.
import { posix } from "node:path"
import { exported, exportsOf, imported, local, moduleOf } from "./declarations.mjs"
import { filesIn, ts } from "./project.mjs"

const { factory } = ts
const printer = ts.createPrinter({ removeComments: true, newLine: ts.NewLineKind.LineFeed })

const partsOf = (name) =>
  ts.isIdentifier(name) ? [name.text] : [...partsOf(name.left ?? name.expression), (name.right ?? name.name).text]

const inferredIn = (node, found = []) => {
  if (ts.isInferTypeNode(node)) found.push(node.typeParameter)
  ts.forEachChild(node, (child) => void inferredIn(child, found))
  return found
}

/** Whether a name is that of a type parameter around this node. */
const isBound = (node, name) => {
  if (node === undefined) return false
  const own = node.typeParameters ?? (node.extendsType ? inferredIn(node.extendsType) : [node.typeParameter])
  return own.some((parameter) => parameter?.name.text === name) || isBound(node.parent, name)
}

const isReference = (node) => {
  const { parent } = node
  if (parent === undefined) return false
  const takesExpression = ts.isExpressionWithTypeArguments(parent) || ts.isComputedPropertyName(parent)
  return (
    (parent.typeName ?? parent.exprName) === node ||
    (takesExpression && parent.expression === node && !ts.isLiteralExpression(node))
  )
}

/** A declaration under a name, without comments. `nameOf` names each thing that it refers to. */
const print = ({ module, nodes }, name, nameOf) =>
  nodes.map((root) => {
    const textOf = (node) => printer.printNode(ts.EmitHint.Unspecified, node, root.getSourceFile())
    const visit = (node) => {
      if (node === root.name) return factory.createIdentifier(name)
      if (isReference(node)) {
        const parts = partsOf(node)
        return isBound(node, parts[0]) ? node : factory.createIdentifier(nameOf(local(module, parts)))
      }
      const next = ts.visitEachChild(node, visit, undefined)
      if (ts.isImportTypeNode(node)) {
        const target = imported(module, node.argument.literal.text, node.qualifier ? partsOf(node.qualifier) : [])
        return factory.createTypeReferenceNode(`${node.isTypeOf ? "typeof " : ""}${nameOf(target)}`, next.typeArguments)
      }
      if (!ts.isUnionTypeNode(next)) return next
      // The compiler orders an inferred union by when it first met each member.
      return factory.createUnionTypeNode(next.types.toSorted((a, b) => (textOf(a) < textOf(b) ? -1 : 1)))
    }
    const text = textOf(visit(root)).replace(/^(export )?(declare )?/, "")
    return ts.isVariableDeclaration(root) ? `const ${text};` : text
  })

const moduleName = (file) => posix.basename(file, ".d.ts")

/** Every export of every public module, and then each unexported declaration that they reach, marked with `~`. */
export const typesReport = () => {
  const entries = filesIn("dist", /^dist\/[^/]+\.d\.ts$/).flatMap((file) =>
    exportsOf(moduleOf(file)).map((name) => ({
      owner: moduleName(file),
      name: `${moduleName(file)}.${name}`,
      target: exported(moduleOf(file), [name]),
    })),
  )
  const names = new Map()
  for (const { name, target } of entries.toReversed()) if (target.declaration) names.set(target.declaration, name)

  const reached = new Map()
  const namer = (owner) => (target) => {
    const { declaration, rest, module, foreign } = target
    if (foreign !== undefined) return foreign
    if (module !== undefined) {
      if (posix.dirname(module.file) === "dist") return `chainwarden/${moduleName(module.file)}`
      return `{ ${exportsOf(module).map((name) => `${name}: ${namer(owner)(exported(module, [name]))}`)} }`
    }
    if (!names.has(declaration)) {
      // Namesakes are told apart by the public module that reaches them first.
      let name = `~${declaration.name}`
      if (reached.has(name)) name += `@${owner}`
      while (reached.has(name)) name += "'"
      names.set(declaration, name)
      reached.set(name, { declaration, owner })
    }
    return [names.get(declaration), ...rest].join(".")
  }

  const open = entries.flatMap(({ owner, name, target }) =>
    names.get(target.declaration) === name
      ? print(target.declaration, name, namer(owner))
      : [`export ${name} = ${namer(owner)(target)};`],
  )
  // Printing one may reach more, which this loop then meets too.
  const hidden = new Map()
  for (const [name, { declaration, owner }] of reached) hidden.set(name, print(declaration, name, namer(owner)))
  return [...open, ...[...hidden.keys()].sort().flatMap((name) => hidden.get(name))].join("\n\n")
}
