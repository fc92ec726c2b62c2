import { chromium } from "playwright-core"
import { expect, it, onTestFinished } from "vitest"
import { launch } from "../demo/support.js"
import { program } from "./support.js"

const executablePath = program(["chromium", "chromium-browser", "google-chrome"], "the status page in a browser")

it.runIf(executablePath)(
  "shows the demo's faults as they happen, as text, and says when the server is lost",
  async () => {
    const browser = await chromium.launch({ executablePath, args: ["--disable-background-networking"] })
    onTestFinished(() => browser.close())
    const page = await browser.newPage()
    page.setDefaultTimeout(100_000)
    const [requests, complaints] = [[] as Array<string>, [] as Array<string>]
    page.on("request", (request) => requests.push(request.url()))
    page.on("console", (message) => complaints.push(message.text()))
    page.on("pageerror", (error) => complaints.push(error.message))

    const demo = launch("demo/main.ts", "--watch")
    const url = await demo.url()
    const response = await page.goto(url)
    expect(response!.headers()["content-security-policy"]).toContain("default-src 'none'")
    await page.locator("#listeners", { hasText: "margin 5 · waits for ledger" }).waitFor()

    // The demo repeats its faults, so a page that was slow to load still sees the next of each.
    const handler = page.locator('[data-path="/listener:ledger/handler"]')
    const before = await handler.locator(".restarts").allTextContents()
    const reorgs = page.locator("#reorgs li")
    const reorgsBefore = await reorgs.count()
    await handler.locator(".restarts", { hasNotText: before[0] ?? "none" }).waitFor()
    await reorgs.nth(reorgsBefore).waitFor()
    expect(await reorgs.first().textContent()).toContain("3 blocks")
    await page.locator("#listeners", { hasText: /\d retracted/ }).waitFor()

    expect(await handler.textContent()).toContain("<script>location='/login'</script>")
    expect(await page.locator("#incidents").textContent()).toContain("<script>")
    expect(await page.locator("body script").count()).toBe(0)
    expect(requests.filter((one) => one === `${url}/`)).toHaveLength(1)

    await page.setViewportSize({ width: 360, height: 740 })
    await page.emulateMedia({ colorScheme: "dark" })
    await page.reload()
    await page.locator("#tree li").first().waitFor()
    const line = await page.locator("#rate .line").first().getAttribute("d")
    expect(line!.split("L").length, "the chart is full on load").toBeGreaterThan(3)
    expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(360)
    expect(await page.evaluate(() => getComputedStyle(document.body).backgroundColor)).toBe("rgb(13, 15, 20)")
    expect(requests.filter((one) => !one.startsWith(`${url}/`))).toEqual([])
    expect(complaints).toEqual([])

    expect((await demo.stop()).code).toBe(0)
    await page.locator("h1", { hasText: "Connection lost" }).waitFor()
  },
)
