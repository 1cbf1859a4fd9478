import { once } from 'node:events';
import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { build as esbuild } from 'esbuild';
import { build as vite } from 'vite';
import { beforeAll, expect, test } from 'vitest';
import { openPage } from '../../harness/browser.js';
import { onCleanup, scratchFolder } from '../../harness/cleanup.js';
import { fileWith } from '../../harness/cluster.js';
import { freePort } from '../../harness/nats.js';
import { NodeProcess } from '../../harness/node.js';
import { policyText, startAuthority, startWitness } from '../support/outside-parties.js';
import { receiptFrom } from '../support/receipts.js';

const shown = (page) => expect.poll(() => page.locator('body').innerText());
let [node, port, policy, authority] = [];

beforeAll(async () => {
  [port, policy, authority] = [
    await freePort(),
    policyText([await startWitness('one')]),
    await startAuthority(),
  ];
  node = await NodeProcess.start({
    'cors-origins': `http://127.0.0.1:${port}`,
    'witness-policy': fileWith(policy),
    'timestamp-url': authority.url,
  });
});

const APPLICATION = `
  import { SkepClient, decryptKeystore, encryptKeystore, generateIdentity, verifyReceipt } from 'skep';

  async function main({ url, policy, timestampCa, name }) {
    const skep = new SkepClient({ url });
    const content = new TextEncoder().encode(name.repeat(3000));
    const reference = await skep.files.put(content);
    const { length } = await skep.files.get(reference);
    const given = { genesis: await skep.genesis(), content, policy, timestampCa };
    const { attestedBy } = await verifyReceipt(await skep.proofs.fileReceipt(reference), given);

    const streamId = await skep.streams.create(name);
    await skep.streams.grant(streamId, 'publish', 'public');
    for (const keyType of ['ECDSA_SECP256K1_EVM', 'ECDSA_SECP256R1', 'ML_DSA_87'])
      await new SkepClient({ url, auth: { identity: generateIdentity(keyType) } }).streams.publish(streamId, keyType);
    const messages = [];
    for await (const { data } of await skep.streams.subscribe(streamId, { from: 0 }))
      if (messages.push(data) === 3) break;

    const secretId = await skep.streams.create(name + ' encrypted', { encrypted: true });
    const [writer, reader] = [generateIdentity(), generateIdentity('ML_DSA_87')];
    const as = (identity) => new SkepClient({ url, auth: { identity } }).streams;
    await skep.streams.grant(secretId, 'publish', writer.userId);
    await skep.streams.grant(secretId, 'subscribe', reader.userId);
    await as(reader).join(secretId);
    await as(writer).publish(secretId, 'decrypted');
    for await (const { data } of await as(reader).subscribe(secretId, { from: 0, live: false })) messages.push(data);

    const payee = generateIdentity('ECDSA_SECP256K1_EVM').userId;
    await skep.token.transfer(payee, 5n);
    const exported = [typeof encryptKeystore, typeof decryptKeystore, typeof globalThis.Buffer];
    return { length, attestedBy, messages, balance: String(await skep.token.balanceOf(payee)), exported };
  }
  window.main = main;`;

const BUNDLERS = {
  esbuild: (root) =>
    esbuild({
      absWorkingDir: root,
      entryPoints: ['main.js'],
      bundle: true,
      format: 'esm',
      outfile: 'dist/main.js',
    }).then(({ warnings }) => {
      expect(warnings).toEqual([]);
      writeFileSync(join(root, 'dist/index.html'), readFileSync(join(root, 'index.html')));
    }),
  vite: (root) => vite({ root, configFile: false, logLevel: 'error' }),
};

test.each(Object.keys(BUNDLERS))('the client library works in a browser, bundled by %s', async (name) => {
  const root = scratchFolder();
  mkdirSync(join(root, 'node_modules'));
  symlinkSync(resolve('.'), join(root, 'node_modules', 'skep'));
  writeFileSync(join(root, 'main.js'), APPLICATION);
  writeFileSync(join(root, 'index.html'), '<!doctype html><script type="module" src="/main.js"></script>');
  await BUNDLERS[name](root);
  const server = createServer(({ url }, response) => {
    const isScript = url.endsWith('.js');
    response.setHeader('content-type', isScript ? 'text/javascript' : 'text/html');
    response.end(readFileSync(join(root, 'dist', isScript ? url : 'index.html')));
  });
  await once(server.listen(port, '127.0.0.1'), 'listening');
  onCleanup(() => server.close().closeAllConnections());

  const page = await openPage();
  await page.goto(`http://127.0.0.1:${port}/`);
  const settings = { url: node.api, policy, timestampCa: authority.pem, name };
  expect([await page.evaluate((given) => window.main(given), settings), page.problems]).toEqual([
    {
      length: name.length * 3000,
      attestedBy: ['one', 'Test Authority'],
      messages: ['ECDSA_SECP256K1_EVM', 'ECDSA_SECP256R1', 'ML_DSA_87', 'decrypted'],
      balance: '5',
      exported: ['function', 'function', 'undefined'],
    },
    [],
  ]);
});

test('verify.html checks a receipt, a file, a policy and a CA from file://, and makes no request', async () => {
  const receipt = await receiptFrom(node, await node.upload(await node.buyBatch(), 'a record'));
  const page = await openPage({ offline: true });
  const requested = [];
  page.on('request', (request) => /^(data|blob):/.test(request.url()) || requested.push(request.url()));
  const url = pathToFileURL('dist/verify.html').href;
  await page.goto(url);
  const choose = (label, path) => page.getByLabel(label).setInputFiles(path);
  await page.getByLabel('Genesis hash').fill((await node.status()).genesis);
  await choose(/^Receipt/, receipt.path);
  await shown(page).toMatch(/The receipt holds[\s\S]*operator's word alone/);
  await choose(/^Content/, fileWith('a r3cord'));
  await shown(page).toContain('is not for this content');
  await choose(/^Content/, fileWith('a record'));
  await choose(/^Witness policy/, fileWith(policy.replaceAll('\n', '\r\n')));
  await choose(/^Time-stamp CA/, fileWith(authority.der));
  await shown(page).toMatch(/The receipt holds[\s\S]*on the word of one and Test Authority[\s\S]*matches/);
  await choose(/^Witness policy/, fileWith(policyText([await startWitness('stranger')])));
  await shown(page).toContain('does not meet the policy');
  expect([page.problems, requested]).toEqual([[], [url]]);
});
