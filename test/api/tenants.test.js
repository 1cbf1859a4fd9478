import { once } from 'node:events';
import { beforeAll, expect, test } from 'vitest';
import { WebSocket } from 'ws';
import { DAY_AMOUNT, NodeProcess } from '../../harness/node.js';
import { SkepClient } from '../../src/client/index.ts';
import { seededBytes } from '../support/data.js';
import { inDays, newTenant, ok, outcomeOf, post, vaultAt } from '../support/vaults.js';

const OVERLAY = '11'.repeat(32);
let node;
let routes;
let owner;
let stranger;
/** What belongs to `owner`. */
let theirs;

const as = ({ token }, path, { headers, ...options } = {}) =>
  node.call(path, { ...options, headers: { authorization: `Bearer ${token}`, ...headers } });

async function fundedTenant(name) {
  const tenant = await newTenant(node, name);
  await ok(
    post(node, '/skep/wallet/commands', {
      type: 'Transfer',
      token: 'token',
      to: tenant.account,
      amount: String(10n ** 20n),
    }),
  );
  const { batchID } = await ok(
    as(tenant, `/stamps/${DAY_AMOUNT * 30n}/20?label=${name}-label`, { method: 'POST' }),
  );
  return { ...tenant, batchID, client: new SkepClient({ url: node.api, token: tenant.token }) };
}

// The node has no API token, so these tests also show that a key counts as its tenant on loopback.
beforeAll(async () => {
  node = await NodeProcess.start({ 'stamp-shards': 1, 'message-shards': 1 });
  ({ routes } = await node.json('/skep/routes'));
  [owner, stranger] = [await fundedTenant('owner'), await fundedTenant('stranger')];
  const vault = vaultAt(node, 'owner-vault', owner.token);
  await ok(vault.create());
  const { reference } = await ok(vault.put('owner-key', 'owner-content'));
  const streamId = await owner.client.streams.create('owner-stream');
  await owner.client.streams.publish(streamId, 'owner-message');
  const file = await ok(
    as(owner, '/bytes', {
      method: 'POST',
      body: 'owner-file',
      headers: { 'swarm-postage-batch-id': owner.batchID },
    }),
  );
  const grantees = await ok(
    as(owner, '/grantee', {
      method: 'POST',
      body: JSON.stringify({ grantees: [(await ok(as(stranger, '/addresses'))).publicKey] }),
      headers: { 'swarm-postage-batch-id': owner.batchID },
    }),
  );
  theirs = { reference, streamId, file: file.reference, grantees };
});

/** The route, aimed at the owner's things as far as it can be. */
function aimed(route) {
  const [method, pattern] = route.split(' ');
  const values = {
    vault: 'owner-vault',
    tenant: 'owner',
    batch: owner.batchID,
    reference: theirs.file,
    amount: DAY_AMOUNT,
    depth: 21,
    address: owner.account,
    owner: owner.account,
    topic: OVERLAY,
    targets: '00',
  };
  values.id = pattern.includes('access-keys') ? owner.accessKeyId : OVERLAY;
  const isGrantee = pattern.startsWith('/grantee');
  if (isGrantee) values.reference = theirs.grantees.ref;
  const history = isGrantee && { 'swarm-act-history-address': theirs.grantees.historyref };
  const path = pattern.replace(/:(\w+)/g, (_, name) => values[name] ?? '1').replace('*', theirs.file);
  const stream = `stream=${encodeURIComponent(theirs.streamId)}`;
  const [, query = ''] =
    [
      [/vaults\/:vault\/(?!objects)/, 'key=owner-key'],
      [/streams\/erase/, `${stream}&position=0`],
      [
        /^\/skep\/(messages|receipts$|streams\/)/,
        `${stream}&position=0&user=${owner.account}&signer=${owner.account}&at=0`,
      ],
      [/^\/soc/, `sig=${'1b'.repeat(65)}`],
      [/checkpoint/, `contract=vaults&slots=0x0`],
      [/access-keys/, 'tenant=owner'],
    ].find(([names]) => names.test(pattern)) ?? [];
  const [, body = ['GET', 'DELETE'].includes(method) ? undefined : '{}'] =
    [
      [/wallet\/commands/, JSON.stringify({ type: 'DeleteStream', streamId: theirs.streamId })],
      [/wallet\/messages/, JSON.stringify([{ streamId: theirs.streamId, data: 'forged' }])],
      [/erase/, '{"reason":"mine now"}'],
      [/legal-hold/, '{"legalHold":true}'],
      [/retention/, JSON.stringify({ until: inDays(1) })],
      [/^PATCH \/stamps\/:batch/, '{"label":"mine"}'],
      [/^POST \/(chunks|soc)/, seededBytes(20, 'chunk')],
      [/chunks\/read/, Buffer.from(theirs.file, 'hex')],
    ].find(([names]) => names.test(route)) ?? [];
  return [
    `${path}?${query}`,
    { method, body, headers: { 'swarm-postage-batch-id': owner.batchID, ...history } },
  ];
}

/** What a stranger gets on each route that is open to tenants. A route that is opened must be added here. */
const OPEN_TO_TENANTS = {
  batch_not_found: [
    'POST /bytes',
    'POST /chunks',
    'POST /bzz',
    'POST /soc/:owner/:id',
    'POST /feeds/:owner/:topic',
    'POST /grantee',
    'PATCH /grantee/:reference',
    'PATCH /stamps/topup/:batch/:amount',
    'PATCH /stamps/dilute/:batch/:depth',
    'PATCH /stamps/:batch',
    'GET /stamps/:batch',
    'GET /stamps/:batch/buckets',
    'GET /batches/:batch',
  ],
  vault_not_found: [
    'GET /skep/vaults/:vault',
    'PATCH /skep/vaults/:vault',
    'DELETE /skep/vaults/:vault',
    'GET /skep/vaults/:vault/objects',
    'PUT /skep/vaults/:vault/object',
    'GET /skep/vaults/:vault/object',
    'GET /skep/vaults/:vault/version',
    'DELETE /skep/vaults/:vault/object',
    'PUT /skep/vaults/:vault/retention',
    'PUT /skep/vaults/:vault/legal-hold',
    'GET /skep/vaults/:vault/receipt',
    'POST /skep/vaults/:vault/erase',
  ],
  // Bee answers 400 to a message whose batch it does not know, and a subscription needs an upgrade.
  malformed: ['POST /pss/send/:topic/:targets', 'GET /pss/subscribe/:topic'],
  not_found: ['GET /grantee/:reference'],
  vault_exists: ['POST /skep/vaults/:vault'],
  tenant_not_found: ['GET /skep/tenants/:tenant', 'GET /skep/access-keys'],
  permission_denied: [
    'GET /skep/accounts/:address',
    'POST /skep/wallet/commands',
    'GET /skep/streams/permissions',
    'POST /skep/streams/erase',
    'GET /skep/checkpoint',
  ],
  // These answer, with nothing of another's.
  ok: [
    'GET /node',
    'GET /addresses',
    'GET /chainstate',
    'GET /wallet',
    'GET /stamps',
    'GET /batches',
    'POST /stamps/:amount/:depth',
    'GET /skep/streams',
    'POST /skep/wallet/messages',
    'POST /skep/checkpoint',
    'GET /skep/vaults',
    'GET /skep/tenants',
    'POST /skep/s3-access',
  ],
  byReference: [
    'GET /bytes/:reference',
    'GET /chunks/:reference',
    'GET /bzz/*',
    'GET /soc/:owner/:id',
    'GET /feeds/:owner/:topic',
    'GET /gsoc/subscribe/:address',
    'GET /stewardship/:reference',
    'POST /skep/chunks/read',
    'GET /skep/receipts/:reference',
  ],
};

async function belongings() {
  const paths = [
    '/skep/tenants/owner',
    '/skep/vaults',
    '/skep/vaults/owner-vault/objects?versions=true',
    '/skep/access-keys',
    '/skep/streams',
    `/skep/messages?stream=owner-stream`,
    `/stamps/${owner.batchID}/buckets`,
  ];
  const { batchTTL, ...batch } = await ok(as(owner, `/stamps/${owner.batchID}`));
  return [
    batch,
    await node.json('/pins'),
    await node.json('/tags'),
    ...(await Promise.all(paths.map((path) => ok(as(owner, path))))),
  ];
}

test("on no route can a tenant change what is another's, or read it without its reference", async () => {
  const before = await belongings();
  const secrets = ['owner-', owner.batchID, owner.account.slice(2), owner.accessKeyId, theirs.reference];
  const seen = [];
  for (const { route, audience, tenants } of routes) {
    const answer = await as(stranger, ...aimed(route));
    const [expected] = Object.entries(OPEN_TO_TENANTS).find(([, listed]) => listed.includes(route)) ?? [];
    expect(Boolean(expected), `${route} is open to tenants`).toBe(tenants);
    if (expected) seen.push(route);
    if (audience === 'anyone' || expected === 'byReference') continue;
    expect(await outcomeOf(answer), route).toBe(expected ?? 'permission_denied');
    if (route === 'POST /skep/wallet/messages') expect(answer.json[0].reason).toBe('permission_denied');
    else if (answer.status < 300)
      expect(
        secrets.filter((secret) => answer.body.includes(secret)),
        route,
      ).toEqual([]);
  }
  expect(seen.toSorted()).toEqual(Object.values(OPEN_TO_TENANTS).flat().sort());

  // The routes that are open to all still keep a private stream's messages.
  for (const route of ['GET /skep/messages', 'GET /skep/receipts'])
    expect(await outcomeOf(as(stranger, ...aimed(route)))).toBe('permission_denied');
  const own = (headers) =>
    outcomeOf(
      as(stranger, '/bytes', {
        method: 'POST',
        body: 'x',
        headers: { 'swarm-postage-batch-id': stranger.batchID, ...headers },
      }),
    );
  expect([
    await own(),
    await own({ 'swarm-deferred-upload': 'true' }),
    await own({ 'swarm-pin': 'true' }),
    await own({ 'swarm-tag': '1' }),
  ]).toEqual(['ok', 'ok', 'permission_denied', 'permission_denied']);
  for (const command of [
    { type: 'Mint', to: stranger.account, amount: '1' },
    { type: 'UpdateTenant', tenant: 'stranger', disabled: false },
  ])
    expect(
      await outcomeOf(
        as(stranger, '/skep/wallet/commands', { method: 'POST', body: JSON.stringify(command) }),
      ),
    ).toBe('permission_denied');
  expect(await belongings()).toEqual(before);
});

test("a tenant's addresses are its own, and tell nothing about members", async () => {
  const all = [
    await node.json('/addresses'),
    await ok(as(owner, '/addresses')),
    await ok(as(stranger, '/addresses')),
  ];
  const distinct = all.flatMap(({ overlay, ethereum, publicKey, pssPublicKey }) => [
    overlay,
    ethereum,
    publicKey,
    pssPublicKey,
  ]);
  expect(new Set(distinct).size).toBe(12);
  const account = owner.account.slice(2).toLowerCase();
  const [overlay, publicKey, pssPublicKey] = Array(3).fill(expect.any(String));
  expect(all[1]).toEqual({
    overlay,
    underlay: [],
    ethereum: account,
    chain_address: account,
    publicKey,
    pssPublicKey,
  });
});

test('a read-only key changes nothing on any route, whoever has it', async () => {
  const before = await belongings();
  for (const tenant of ['owner', null]) {
    const key = await ok(post(node, '/skep/access-keys', { tenant, readOnly: true }));
    for (const { route } of routes.filter(
      ({ route, audience }) =>
        audience !== 'anyone' && !/^GET|chunks\/(read|possession)|s3-access/.test(route),
    ))
      expect(await outcomeOf(as(key, ...aimed(route))), route).toBe('permission_denied');
    const { accessKeyId, secretAccessKey } = key;
    expect(await ok(as(key, '/skep/s3-access', { method: 'POST' }))).toMatchObject({
      accessKeyId,
      secretAccessKey,
    });
    expect(String(await ok(vaultAt(node, 'owner-vault', key.token).get('owner-key')))).toBe('owner-content');
  }
  expect((await belongings()).toSpliced(6, 1)).toEqual(before.toSpliced(6, 1));
});

test('a key fails once it is revoked, its tenant is disabled, or it is over its rate, and its sockets close', async () => {
  const use = (key) => outcomeOf(as(key, '/skep/vaults'));
  const key = await newTenant(node, 'brief');
  expect([
    await use(key),
    await use({ token: key.token.slice(0, -1) }),
    await use({ token: `${key.token.slice(0, -8)}00000000` }),
  ]).toEqual(['ok', 'unauthorized', 'unauthorized']);
  await ok(post(node, '/skep/tenants/brief', { disabled: true }, 'PATCH'));
  expect(await use(key)).toBe('permission_denied');
  await ok(post(node, '/skep/tenants/brief', { disabled: false }, 'PATCH'));

  const socket = new WebSocket(`${node.api.replace('http', 'ws')}/gsoc/subscribe/${OVERLAY}`, {
    headers: { authorization: `Bearer ${key.token}` },
  });
  await once(socket, 'open');
  const closed = once(socket, 'close');
  await ok(node.call(`/skep/access-keys/${key.accessKeyId}`, { method: 'DELETE' }));
  expect([await use(key), (await closed)[0]]).toEqual(['unauthorized', 4401]);

  const slow = await ok(post(node, '/skep/access-keys', { tenant: 'brief', rateLimit: 1 }));
  await expect.poll(() => use(slow), { interval: 1 }).toBe('overloaded');
  await expect.poll(() => use(slow)).toBe('ok');
  const logs = await Promise.all(
    ['ledger', 'vaults-0'].map((log) => node.call(`/skep/logs/${log}/entries?decode=true`)),
  );
  expect(
    [...logs.map(({ body }) => body), node.log].filter((text) => text.includes(key.secretAccessKey)),
  ).toEqual([]);
});

test('batches and vaults share the quota, and only a key that may bypasses governance', async () => {
  const vault = vaultAt(node, 'stranger-vault', stranger.token);
  await ok(vault.create({ retain: '1d' }));
  const { used } = await node.json('/skep/tenants/stranger');
  await ok(post(node, '/skep/tenants/stranger', { quota: used + 30_000 }, 'PATCH'));
  const upload = (body, level = 0) =>
    outcomeOf(
      as(stranger, '/bytes', {
        method: 'POST',
        body,
        headers: { 'swarm-postage-batch-id': stranger.batchID, 'swarm-redundancy-level': level },
      }),
    );
  const bytes = seededBytes(16_000, 'quota');
  const { versionId } = await ok(vault.put('a', bytes));
  expect([
    await upload(bytes),
    await upload([bytes]),
    await upload(bytes.subarray(0, 8000), 1),
    await upload(bytes.subarray(0, 8000)),
    await outcomeOf(vault.put('b', bytes.subarray(0, 8000))),
  ]).toEqual(['quota_exceeded', 'quota_exceeded', 'quota_exceeded', 'ok', 'quota_exceeded']);

  const { token } = await ok(
    post(node, '/skep/access-keys', { tenant: 'stranger', bypassGovernance: false }),
  );
  const bypass = { versionId, bypassGovernance: true };
  expect([
    await outcomeOf(vaultAt(node, 'stranger-vault', token).remove('a', bypass)),
    await outcomeOf(vault.remove('a', bypass)),
  ]).toEqual(['permission_denied', 'ok']);
});

test('a damaged token is not taken for the operator, and a key cannot make a stronger one', async () => {
  for (const token of [owner.token.slice(1), `x${owner.token}`, 'nonsense'])
    expect(await outcomeOf(as({ token }, '/skep/vaults'))).toBe('unauthorized');
  const limited = await ok(post(node, '/skep/access-keys', { bypassGovernance: false }));
  const { accessKeys } = new SkepClient({ url: node.api, token: `${limited.token}\r\n` });
  expect(await accessKeys.create()).toMatchObject({ bypassGovernance: false });
  await expect(accessKeys.create({ bypassGovernance: true })).rejects.toMatchObject({
    reason: 'permission_denied',
  });
});

test('the library refuses an option that it does not know, or of the wrong type', async () => {
  const { vaults, tenants, accessKeys } = new SkepClient({ url: node.api });
  const before = await vaults.show('owner-vault');
  for (const call of [
    () => vaults.put('owner-vault', 'new', 'text', { until: '2033-12-31' }),
    () => vaults.put('owner-vault', 'new', undefined),
    () => vaults.create('another', { retention: '7y' }),
    () => vaults.erase('owner-vault', 'owner-key', { reason: 'a slip', versionID: 'null' }),
    () => vaults.remove('owner-vault', 'owner-key', 'null'),
    () => vaults.hold('owner-vault', 'owner-key', { release: 'false' }),
    () => tenants.update('owner', { qouta: 1 }),
    () => accessKeys.create('owner'),
  ])
    await expect(call(), String(call)).rejects.toMatchObject({ reason: 'malformed' });
  expect(await vaults.show('owner-vault')).toEqual(before);
});
