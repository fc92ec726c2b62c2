// Finds what a report of the public types has removed or narrowed, compared with the report of a release.
import { ts } from "./project.mjs"

/** Interfaces that users implement, although no function takes one. */
const IMPLEMENTED_BY_USERS = ["Store.Service", "RpcPool.Transport"]

/** Makes a report valid TypeScript: `Abi.Filter` is `Abi$Filter`, and the unexported `~Hex@Chain` is `$Hex_Chain`. */
const toSource = (report) => {
  const modules = new Set([...report.matchAll(/^\w+ (\w+)\./gm)].map((match) => match[1]))
  return report
    .replace(/^export (\S+) = /gm, "type $1 = ")
    .replace(/~[\w@']+/g, (name) => name.replace("~", "$").replace(/[@']/g, "_"))
    .replace(/(@[\w-]+\/|\b(?:chainwarden|viem|effect)\/)[\w/-]+/g, (path) => path.replace(/\W/g, "_"))
    .replace(/\b(\w+)\.(?=\w)/g, (all, module) => (modules.has(module) ? `${module}$` : all))
}

const declarationsOf = (report) => {
  const { statements } = ts.createSourceFile("report.d.ts", toSource(report), ts.ScriptTarget.Latest, true)
  const byName = new Map()
  for (const node of statements.flatMap((statement) => statement.declarationList?.declarations ?? [statement])) {
    const name = node.name?.getText()
    if (name !== undefined) byName.set(name, [...(byName.get(name) ?? []), node])
  }
  return byName
}

const childrenOf = (node) => {
  const children = []
  ts.forEachChild(node, (child) => void children.push(child))
  return children
}
const isOptional = (node) => Boolean(node.questionToken ?? node.dotDotDotToken ?? node.default)
const hasMembers = (node) => ts.isInterfaceDeclaration(node) || ts.isTypeLiteralNode(node)
const alternativesOf = (node) => (ts.isUnionTypeNode(node) ? [...node.types] : [node])
const keyOf = (member) => (member.name && !ts.isComputedPropertyName(member.name) ? member.name.getText() : member.kind)
const shown = (node) => node.getText().replace(/\s+/g, " ").replaceAll("$", ".").slice(0, 120)

/**
 * One line for each export that a program written against `released` could not use as before. Both reports are walked
 * side by side. `isInput` says whether users supply the type in hand, or receive it.
 */
export const brokenTypes = (released, current) => {
  const [before, after] = [declarationsOf(released), declarationsOf(current)]
  const compared = new Map()
  const first = (items, check) => items.reduce((problem, item, at) => problem ?? check(item, at), undefined)
  const anyOf = (old, candidates, isInput) => {
    const problems = candidates.map((candidate) => compare(old, candidate, isInput))
    return problems.includes(undefined) ? undefined : (problems.length === 1 && problems[0]) || `lost ${shown(old)}`
  }

  /** An unexported declaration may be renamed, so two names are compared by what they declare. */
  const compareNamed = (oldName, newName, isInput) => {
    if (oldName !== newName && !(oldName.startsWith("$") && after.has(newName))) return `${oldName} became ${newName}`
    if (!before.has(oldName)) return undefined
    const key = `${oldName} ${newName} ${isInput}`
    if (!compared.has(key)) {
      // A recursive type is taken to be unchanged while it is being compared.
      compared.set(key, undefined)
      compared.set(
        key,
        first(before.get(oldName), (old) => anyOf(old, after.get(newName) ?? [], isInput)),
      )
    }
    return compared.get(key)
  }

  const compareMembers = (olds, news, isInput) => {
    const keys = new Set(olds.map(keyOf))
    const added = news.find((member) => member.name && !keys.has(keyOf(member)) && !isOptional(member))
    if (isInput && added) return `requires ${shown(added)}`
    const namesakes = (old) => news.filter((member) => keyOf(member) === keyOf(old))
    return first(olds, (old) => anyOf(old, namesakes(old), isInput))
  }

  const compareLists = (olds = [], news = [], isInput, mayAdd = isOptional) => {
    if (news.length < olds.length) return `lost ${shown(olds[news.length])}`
    const added = news.slice(olds.length).find((node) => !mayAdd(node))
    return added ? `requires ${shown(added)}` : first(olds, (old, at) => compare(old, news[at], isInput))
  }

  const compare = (old, next, isInput) => {
    if (old === undefined || next === undefined) return old === next ? undefined : `changed ${shown(old ?? next)}`
    if (ts.isUnionTypeNode(old) || ts.isUnionTypeNode(next)) {
      const [olds, news] = [alternativesOf(old), alternativesOf(next)]
      const isNew = (node) => olds.every((one) => compare(one, node, isInput) !== undefined)
      // A result may gain a literal, such as an error's reason, but no new error or requirement.
      const added = isInput ? undefined : news.find((node) => !ts.isLiteralTypeNode(node) && isNew(node))
      return first(olds, (one) => anyOf(one, news, isInput)) ?? (added && `may also give ${shown(added)}`)
    }
    // A function may gain overloads.
    if (ts.isFunctionTypeNode(old) && ts.isTypeLiteralNode(next)) {
      return anyOf(old, next.members.filter(ts.isCallSignatureDeclaration), isInput)
    }
    const isSameKind = old.kind === next.kind || (ts.isFunctionTypeNode(old) && ts.isCallSignatureDeclaration(next))
    if (!isSameKind) return `${shown(old)} became ${shown(next)}`
    if (ts.isIdentifier(old)) return compareNamed(old.text, next.text, isInput)
    if (isOptional(old) !== isOptional(next) && isOptional(old) === isInput)
      return `${shown(old)} became ${shown(next)}`
    if (ts.isParameter(old) || ts.isPropertySignature(old) || ts.isVariableDeclaration(old)) {
      return compare(old.type, next.type, isInput)
    }
    const generics = () => compareLists(old.typeParameters, next.typeParameters, true)
    if (ts.isFunctionLike(old)) {
      // A user's own function may ignore the arguments that it does not know.
      const parameters = compareLists(old.parameters, next.parameters, !isInput, (node) => isInput || isOptional(node))
      return generics() ?? parameters ?? compare(old.type, next.type, isInput)
    }
    if (hasMembers(old) || ts.isClassDeclaration(old)) {
      const [olds, news] = [old, next].map((node) => node.heritageClauses?.flatMap((clause) => clause.types) ?? [])
      const bases = compareLists(olds, news, isInput, () => !isInput)
      return generics() ?? bases ?? compareMembers([...old.members], [...next.members], isInput)
    }
    if (ts.isTypeAliasDeclaration(old)) return generics() ?? compare(old.type, next.type, isInput)
    const [olds, news] = [childrenOf(old), childrenOf(next)]
    if (olds.length === 0 && old.getText() !== next.getText()) return `${shown(old)} became ${shown(next)}`
    return compareLists(olds, news, isInput, () => false)
  }

  const exports = [...before.keys()].filter((name) => !name.startsWith("$"))
  const isValue = (name) => before.get(name).some((node) => !hasMembers(node) && !ts.isTypeAliasDeclaration(node))
  const check = (isInput) => (name) => {
    const problem = after.has(name) ? compareNamed(name, name, isInput) : "is gone"
    return problem === undefined ? [] : [`${name.replace("$", ".")}: ${problem}`]
  }
  // Values go first: the walk from them tells which types are inputs. A type that none of them reaches is a result.
  const implemented = IMPLEMENTED_BY_USERS.map((name) => name.replace(".", "$")).filter((name) => before.has(name))
  const problems = [...exports.filter(isValue).flatMap(check(false)), ...implemented.flatMap(check(true))]
  const rest = exports.filter((name) => !isValue(name))
  return [...new Set([...problems, ...rest.flatMap((name) => check(compared.has(`${name} ${name} true`))(name))])]
}
