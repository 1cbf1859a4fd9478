import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { scratchFolder } from '../../harness/cleanup.js';
import { fileWith, keyFile } from '../../harness/cluster.js';
import { NodeProcess, skep } from '../../harness/node.js';
import { SigningKey } from '../../src/formats/keys/identity.ts';
import { hex0x, seededBytes } from '../support/data.js';

const secret = seededBytes(32, 'tenant');
const tenant = hex0x(new SigningKey(secret).address);

let node;
let asTenant;
beforeAll(async () => {
  node = await NodeProcess.start({
    'genesis-file': fileWith(`balances:\n  ${tenant}: 10\nlegacyBalances:\n  ${tenant}: 2.5\n`),
  });
  asTenant = ['--key-file', keyFile(secret)];
});

async function run(...args) {
  const { code, json, stderr } = await node.skep(...args, '--json');
  expect(code, stderr).toBe(0);
  return json;
}

test('tokens are minted, sent, spent, migrated and burned', async () => {
  const { wallet } = await run('token', 'info');
  expect(await node.skep('token', 'mint', tenant, '1')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining(`skep token grant minter ${wallet}`),
  });
  await run('token', 'grant', 'minter', wallet);
  await run('token', 'mint', tenant, '0.000000000000000001');
  await run('token', 'approve', wallet, '3', ...asTenant);
  await run('token', 'transfer', wallet, '2', '--from', tenant);
  await run('token', 'migrate', '2', ...asTenant);
  await run('token', 'burn', '0.5', ...asTenant);
  await run('token', 'rename', 'Quota\u001b', 'QTA');
  expect((await node.skep('token', 'balance', ...asTenant)).stdout).toContain(
    `${tenant} has 9.500000000000000001 tokens.`,
  );
  expect((await node.skep('token', 'info')).stdout).toMatch(
    /Quota\\u001b \(QTA\)[\s\S]*Unmigrated +0.5 tokens/,
  );
});

test("a tenant buys, tops up and dilutes its own batch, and an oracle's price shortens it", async () => {
  const { batchID } = await run(
    'batch',
    'buy',
    '--depth',
    '18',
    '--duration',
    '8d',
    '--mutable',
    ...asTenant,
  );
  await run('batch', 'topup', batchID, '--duration', '8d', ...asTenant);
  expect(await node.skep('batch', 'dilute', batchID, '19')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('not batch owner'),
  });
  await run('batch', 'dilute', batchID, '19', ...asTenant);
  await run('token', 'grant', 'oracle', tenant);
  await run('batch', 'price', '48000', ...asTenant);
  const { batches } = await run('batch', 'list', '--all');
  expect(batches).toMatchObject([{ batchID, owner: tenant.slice(2), depth: 19, immutable: false }]);
  expect(batches[0].batchTTL / 86_400).toBeCloseTo(4, 2);
});

test('a proof verifies with no network, and not when it is altered or for another root', async () => {
  const path = join(scratchFolder(), 'proof.json');
  const { stateRoot } = await run('state', 'proof', '--balance', tenant, '--block', '0', '-o', path);
  expect([(await run('state', 'root', '--block', '0')).stateRoot]).toEqual([stateRoot]);
  const verify = (file, root = stateRoot) => skep(['state', 'verify', file, '--root', root]);
  expect(await verify(path)).toMatchObject({
    code: 0,
    stdout: `The proof holds: ${tenant} has 10 tokens.\n`,
  });

  const text = readFileSync(path, 'utf8');
  const refused = (cause) => ({ code: 1, stderr: expect.stringContaining(cause) });
  expect(await verify(path, hex0x(seededBytes(32, 1)))).toMatchObject(refused('lacks trie node'));
  expect(await verify(fileWith(text.replace('"0x8ac7230489e80000"', '"0x8ac7230489e80001"')))).toMatchObject(
    refused('claims other values'),
  );
  expect(await verify(fileWith(text.replaceAll('8ac7230489e80000', '8ac7230489e80001')))).toMatchObject(
    refused('lacks trie node'),
  );
  expect(await verify(fileWith(text.slice(0, -20)))).toMatchObject(refused('is not JSON'));
});

test('a dump comes in pages', async () => {
  const whole = await run('state', 'dump', 'token');
  const first = await run('state', 'dump', 'token', '--limit', '4');
  const rest = await run('state', 'dump', 'token', '--from', first.next);
  expect([first.rows.length, [...first.rows, ...rest.rows], rest.next]).toEqual([4, whole.rows, null]);
  // Ten contracts, the wallet and the tenant.
  expect((await run('state', 'dump')).rows).toHaveLength(12);
});
