import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { openPage } from '../../harness/browser.js';
import { scratchFolder } from '../../harness/cleanup.js';
import { fileWith } from '../../harness/cluster.js';
import { DAY_AMOUNT, NodeProcess } from '../../harness/node.js';
import { seededBytes } from '../support/data.js';
import { clientOf } from '../support/messages.js';

const MARKUP = '<img src=x onerror="document.title=1">';
const shown = (page) => expect.poll(() => page.locator('body').innerText());
const go = (page, view) => page.getByRole('link', { name: view, exact: true }).first().press('Enter');

test('the console uploads a file, shows its events, and verifies its receipt with the node gone', async () => {
  const token = 'a-token-of-some-length';
  const node = await NodeProcess.start({ 'api-token-file': fileWith(token) });
  node.token = token;
  const page = await openPage();
  const requested = new Set();
  page.on('request', (request) => requested.add(new URL(request.url()).origin));
  await page.goto(node.api);
  for (const [typed, outcome] of [
    ['wrong', 'was not accepted'],
    [token, 'Healthy'],
  ]) {
    await page.getByLabel('API token').fill(typed);
    await page.keyboard.press('Enter');
    await shown(page).toContain(outcome);
  }

  const buffer = seededBytes(700_000, 'console');
  await go(page, 'Upload');
  await page.getByLabel('Drop files').setInputFiles({ name: MARKUP, mimeType: 'text/plain', buffer });
  await shown(page).toContain('Stored and verified');
  await shown(page).toContain(MARKUP);
  const [download] = await Promise.all([
    page.waitForEvent('download'),
    page.getByText('Save the receipt').click(),
  ]);
  const receipt = await download.path();
  const reference = await node.upload(await node.buyBatch(), buffer);
  await go(page, 'Events');
  await shown(page).toMatch(new RegExp(`UploadCompleted\\s+batchId=.* reference=${reference.slice(0, 12)}`));

  await node.json(`/stamps/${DAY_AMOUNT}/20?label=${encodeURIComponent(MARKUP)}`, { method: 'POST' });
  await clientOf(node, undefined, { token }).streams.create(MARKUP);
  for (const [view, text] of [
    ['Batches', 'Still fits'],
    ['Streams', 'Partitions'],
  ]) {
    await go(page, view);
    await shown(page).toContain(text);
    await shown(page).toContain(MARKUP);
  }
  expect(await page.locator('main img').count()).toBe(0);

  await node.stop();
  await shown(page).toContain('Disconnected');
  await go(page, 'Verify');
  await page
    .getByLabel(/^Receipt/)
    .setInputFiles(fileWith(Buffer.from(`\ufeff${readFileSync(receipt)}`, 'utf16le')));
  await page.getByLabel(/^Content/).setInputFiles(fileWith(seededBytes(700_000, 'other')));
  await shown(page).toContain('is not for this content');
  await page.getByLabel(/^Content/).setInputFiles(fileWith(buffer));
  await shown(page).toMatch(/The receipt holds[\s\S]*matches/);
  await page.getByLabel('Genesis hash').fill('00'.repeat(32));
  await shown(page).toContain('The receipt does not hold');
  expect([page.problems, [...requested]]).toEqual([[], [node.api]]);
});

test('an uploaded site renders, and its script can neither buy a batch nor reach the console', async () => {
  const node = await NodeProcess.start();
  const site = scratchFolder();
  mkdirSync(join(site, 'assets'));
  const files = {
    'index.html':
      '<!doctype html><link rel="stylesheet" href="assets/site.css"><h1>A site</h1><script src="assets/site.js"></script>',
    'assets/site.css': 'h1 { color: rgb(1, 2, 3) }',
    'assets/site.js': `
      const buy = '/stamps/${DAY_AMOUNT}/20';
      Promise.allSettled([
        fetch(buy, { method: 'POST' }),
        fetch('/console').then((response) => response.text()),
        (async () => sessionStorage.length)(),
        fetch(buy, { method: 'POST', mode: 'no-cors' }),
      ]).then((outcomes) => document.body.append(outcomes.map(({ status }) => status).join()));`,
  };
  for (const [name, text] of Object.entries(files)) writeFileSync(join(site, name), text);
  const {
    json: { reference },
  } = await node.skep('put', site, '--json');
  const before = (await node.status()).stateRoot;

  const page = await openPage();
  await page.goto(`${node.api}/bzz/${reference}`);
  // The last one is sent, and the page is not told that it was refused.
  await shown(page).toContain('rejected,rejected,rejected,fulfilled');
  expect([
    await page.locator('h1').evaluate((heading) => getComputedStyle(heading).color),
    (await node.status()).stateRoot,
    String((await node.call('/metrics')).body),
  ]).toEqual(['rgb(1, 2, 3)', before, expect.stringContaining('reason="foreign_origin"} 2')]);
});
