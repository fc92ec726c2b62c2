/** Self-signed certificates, made afresh so that the repository holds no private key. Node can read X.509 but not write it. */
import { generateKeyPairSync, randomUUID, sign, X509Certificate } from "node:crypto"

const der = (tag: number, ...parts: Array<Buffer>) => {
  const body = Buffer.concat(parts)
  const size = body.length
  const length = size < 128 ? [size] : size < 256 ? [0x81, size] : [0x82, size >> 8, size & 0xff]
  return Buffer.concat([Buffer.from([tag, ...length]), body])
}
const sequence = (...parts: Array<Buffer>) => der(0x30, ...parts)
const oid = (hex: string) => der(0x06, Buffer.from(hex, "hex"))
const time = (millis: number) =>
  der(0x17, Buffer.from(new Date(millis).toISOString().replace(/^\d\d|[-:T]|\.\d+/g, "")))

const DAY = 86_400_000
const [ECDSA_SHA256, COMMON_NAME, ALT_NAMES] = [oid("2a8648ce3d040302"), oid("550403"), oid("551d11")]

/** A key, and a certificate for one IPv4 address that is valid for this many more days. */
export const certificate = ({ address = "127.0.0.1", days = 1 } = {}) => {
  const { publicKey, privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" })
  const name = sequence(der(0x31, sequence(COMMON_NAME, der(0x0c, Buffer.from(randomUUID())))))
  const altNames = sequence(der(0x87, Buffer.from(address.split(".").map(Number))))
  const body = sequence(
    der(0xa0, der(0x02, Buffer.of(2))),
    der(0x02, Buffer.of(1)),
    sequence(ECDSA_SHA256),
    name,
    sequence(time(Date.now() - 10 * DAY), time(Date.now() + days * DAY)),
    name,
    publicKey.export({ type: "spki", format: "der" }),
    der(0xa3, sequence(sequence(ALT_NAMES, der(0x04, altNames)))),
  )
  const signed = sequence(body, sequence(ECDSA_SHA256), der(0x03, Buffer.of(0), sign("sha256", body, privateKey)))
  return { cert: new X509Certificate(signed).toString(), key: privateKey.export({ type: "pkcs8", format: "pem" }) }
}
