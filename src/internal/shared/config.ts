/** Reading options from Config. */
import * as Config from "effect/Config"
import * as ConfigError from "effect/ConfigError"
import * as Effect from "effect/Effect"

/** `Config.redacted` hides even the words that say that a value is missing. These hold no value. */
const reworded = (error: ConfigError.ConfigError): ConfigError.ConfigError => {
  switch (error._op) {
    case "And":
      return ConfigError.And(reworded(error.left), reworded(error.right))
    case "Or":
      return ConfigError.Or(reworded(error.left), reworded(error.right))
    case "MissingData":
      return ConfigError.MissingData(
        error.path,
        `${error.path.join("_")} is not set. Set it in the environment, or wherever your ConfigProvider reads.`,
      )
    default:
      return error
  }
}

/** Reads the options of a `layerConfig`. The error for a variable that is not set says so. */
export const readConfig = <A>(options: Config.Config.Wrap<A>): Effect.Effect<A, ConfigError.ConfigError> =>
  Effect.mapError(Config.unwrap<A>(options), reworded)
