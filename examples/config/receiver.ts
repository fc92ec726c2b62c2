/** A webhook receiver: it checks each call's signature and age, and keeps the events that stand. */
import { createHmac, timingSafeEqual } from "node:crypto"
import { createServer, type IncomingHttpHeaders } from "node:http"
import { text } from "node:stream/consumers"

const secret = process.env.WEBHOOK_SECRET
if (!secret) throw new Error("Set WEBHOOK_SECRET.")
const key = secret.startsWith("whsec_") ? Buffer.from(secret.slice(6), "base64") : Buffer.from(secret)

const isGenuine = (headers: IncomingHttpHeaders, body: string): boolean => {
  const signed = `${headers["webhook-id"]}.${headers["webhook-timestamp"]}.${body}`
  const expected = Buffer.from(`v1,${createHmac("sha256", key).update(signed).digest("base64")}`)
  const given = Buffer.from(`${headers["webhook-signature"]}`)
  const isRecent = Math.abs(Date.now() / 1000 - Number(headers["webhook-timestamp"])) < 300
  return isRecent && given.length === expected.length && timingSafeEqual(given, expected)
}

const events = new Map<string, unknown>()

createServer(async (request, response) => {
  const body = await text(request).catch(() => "")
  if (!isGenuine(request.headers, body)) return void response.writeHead(401).end()
  // Setting and deleting by id makes a repeated call harmless.
  const event = JSON.parse(body) as { readonly id: string; readonly removed: boolean }
  if (event.removed) events.delete(event.id)
  else events.set(event.id, event)
  console.log(`Events that stand: ${events.size}`)
  response.writeHead(204).end()
}).listen(8080, "127.0.0.1")
