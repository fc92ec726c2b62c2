/** Effect's metrics in Prometheus's text format. */
import type * as MetricKey from "effect/MetricKey"
import * as MetricKeyType from "effect/MetricKeyType"
import type * as MetricPair from "effect/MetricPair"
import * as MetricState from "effect/MetricState"
import * as Option from "effect/Option"

type Labels = Readonly<Record<string, string>>
type Point = readonly [suffix: string, labels: Labels, value: number | bigint]

interface Series {
  readonly type: "counter" | "gauge" | "histogram" | "summary"
  readonly points: ReadonlyArray<Point>
}

const identifier = (text: string): string => text.replace(/\W/g, "_").replace(/^(?=\d|$)/, "_")
const escaped = (text: string): string => text.replaceAll("\\", "\\\\").replaceAll("\n", "\\n")
const numeral = (value: number | bigint): string =>
  `${value}`.replace(/^(-?)Infinity$/, (_, sign) => `${sign || "+"}Inf`)

const totals = (state: { readonly sum: number; readonly count: number }): ReadonlyArray<Point> => [
  ["_sum", {}, state.sum],
  ["_count", {}, state.count],
]

const seriesOf = (key: MetricKey.MetricKey.Untyped, state: MetricState.MetricState.Untyped): Series | undefined => {
  if (MetricState.isGaugeState(state)) return { type: "gauge", points: [["", {}, state.value]] }
  if (MetricState.isCounterState(state)) {
    // Effect's counters may go down unless they are incremental. To Prometheus that is a gauge.
    const rises = (MetricKeyType.isCounterKey(key.keyType) && key.keyType.incremental) || key.name.endsWith("_total")
    return { type: rises ? "counter" : "gauge", points: [["", {}, state.count]] }
  }
  if (MetricState.isFrequencyState(state)) {
    return { type: "counter", points: [...state.occurrences].map(([word, count]) => ["", { key: word }, count]) }
  }
  if (MetricState.isHistogramState(state)) {
    const buckets = [...state.buckets.filter(([bound]) => Number.isFinite(bound)), [Infinity, state.count] as const]
    const points = buckets.map(([bound, count]): Point => ["_bucket", { le: numeral(bound) }, count])
    return { type: "histogram", points: [...points, ...totals(state)] }
  }
  if (MetricState.isSummaryState(state)) {
    const points = state.quantiles.map(
      ([quantile, value]): Point => ["", { quantile: `${quantile}` }, Option.getOrElse(value, () => Number.NaN)],
    )
    return { type: "summary", points: [...points, ...totals(state)] }
  }
}

const braces = (labels: Labels): string => {
  const pairs = Object.entries(labels).map(([key, value]) => `${key}="${escaped(value).replaceAll('"', '\\"')}"`)
  return pairs.length === 0 ? "" : `{${pairs.sort().join(",")}}`
}

/** A snapshot of metrics as text. Where two metrics of different types have one name, the first is kept. */
export const format = (snapshot: ReadonlyArray<MetricPair.MetricPair.Untyped>): string => {
  const families = new Map<string, { type: Series["type"]; help: string; lines: Map<string, string> }>()
  for (const { metricKey: key, metricState } of snapshot) {
    const series = seriesOf(key, metricState)
    if (series === undefined) continue
    const name = series.type === "counter" ? identifier(key.name).replace(/(_total)?$/, "_total") : identifier(key.name)
    const help = Option.getOrUndefined(key.description)?.trim() || key.name
    const family = families.get(name) ?? { type: series.type, help, lines: new Map<string, string>() }
    if (family.type !== series.type) continue
    families.set(name, family)
    const own = Object.fromEntries(key.tags.map((label) => [identifier(label.key), label.value]))
    for (const [suffix, labels, value] of series.points) {
      family.lines.set(`${name}${suffix}${braces({ ...own, ...labels })}`, numeral(value))
    }
  }
  return [...families]
    .sort(([a], [b]) => (a < b ? -1 : 1))
    .flatMap(([name, { type, help, lines }]) => [
      `# HELP ${name} ${escaped(help)}\n# TYPE ${name} ${type}\n`,
      ...[...lines].map(([series, value]) => `${series} ${value}\n`),
    ])
    .join("")
}
