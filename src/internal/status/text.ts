/** Makes the text of an error fit to be shown to whoever can reach the server. */
import { describe } from "../supervision/api.js"

/** One line without keys, and without the marks that reorder or hide text. */
export const shown = (text: string): string => describe(text.replace(/\p{Cf}/gu, ""))
