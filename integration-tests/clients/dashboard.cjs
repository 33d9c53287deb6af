// Follows a violation from the overview to its cycle, and prints what was shown.
// Arguments: Chromium's path, the dashboard's URL, the token.
const { chromium } = require("playwright-core");
const [executablePath, url, token] = process.argv.slice(2);

async function saved(page, button) {
  const [download] = await Promise.all([page.waitForEvent("download"), page.getByRole("button", { name: button, exact: true }).click()]);
  const path = `${await download.path()}-${download.suggestedFilename()}`;
  await download.saveAs(path);
  const viewer = await page.context().newPage();
  await viewer.goto(`file://${path}`);
  const text = await viewer.locator("article, :root > text").allTextContents();
  await viewer.close();
  return text.join("\n");
}

(async () => {
  const browser = await chromium.launch({ executablePath });
  const page = await (await browser.newContext()).newPage();
  const complaints = [];
  page.on("dialog", (dialog) => complaints.push(dialog.message()));
  page.on("pageerror", (error) => complaints.push(error.message));
  page.on("request", (request) => request.url().startsWith(url) || complaints.push(request.url()));
  await page.goto(url);
  await page.getByLabel("Admin token").fill(token);
  await page.keyboard.press("Enter");
  await page.getByRole("link", { name: "G2-item" }).waitFor();
  const overview = await page.locator("main").innerText();
  let injected = await page.locator("img").count();
  await page.getByRole("link", { name: "G2-item" }).click();
  await page.locator("svg.cycle").waitFor();
  const report = await page.locator("main").innerText();
  injected += await page.locator("img").count();
  const counts = { arrows: await page.locator(".cycle .edge").count(), bars: await page.locator(".track i").count(), injected, complaints };
  const [file, picture] = [await saved(page, "HTML"), await saved(page, "SVG")];
  await page.getByRole("button", { name: "Acknowledge" }).click();
  await page.getByRole("button", { name: "Alert again" }).waitFor();
  await page.getByRole("link", { name: "Overview" }).click();
  await page.getByRole("heading", { name: "Audits" }).waitFor();
  console.log(JSON.stringify({ overview, report, file, picture, counts, afterwards: await page.locator("main").innerText() }));
  await browser.close();
})();
