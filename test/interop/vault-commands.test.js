import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import {
  appendFileSync,
  chmodSync,
  existsSync,
  mkdirSync,
  readFileSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { createServer, request } from 'node:http';
import { dirname, join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { onCleanup, scratchFolder } from '../../harness/cleanup.js';
import { Cluster, fileWith } from '../../harness/cluster.js';
import { NodeProcess, SKEP, skep } from '../../harness/node.js';
import { Child } from '../../harness/processes.js';
import { collect, mapAhead } from '../../src/base/collections.ts';
import { shellWord } from '../../src/cli/terminal/output.ts';
import { SkepClient, verifyReceipt } from '../../src/client/index.ts';
import { vaultBatchOf } from '../../src/formats/swarm/stamp.ts';
import { digestOf, hex, reasonOf, seededBytes } from '../support/data.js';
import { interposedApi } from '../support/interposed-api.js';
import { clientOf } from '../support/messages.js';
import { inShell, withInput } from '../support/shell.js';

const [HASH, VERSION_ID] = ['34'.repeat(32), '56'.repeat(16)];
const FAR = '2099-01-01T00:00:00.000Z';
const HAS_SCRIPT = process.platform === 'linux' && existsSync('/usr/bin/script');

let node, client, vaults, genesis;
beforeAll(async () => {
  node = await NodeProcess.start();
  client = clientOf(node);
  ({ vaults } = client);
  genesis = await client.genesis();
});

const freshPath = () => join(scratchFolder(), 'new');
const says = (text) => expect.stringContaining(text);
const json = async (...args) => (await node.skep(...args, '--json')).json;
const versionsOf = (vault) => collect(vaults.objects(vault, { versions: true }));

function folderWith(files) {
  const folder = scratchFolder();
  for (const [path, content] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, path)), { recursive: true });
    writeFileSync(join(folder, path), content);
  }
  return folder;
}

/** Runs the command on a terminal, and types the answer once it asks. */
async function onTerminal(args, answer) {
  const line = [process.execPath, SKEP, ...args, '--api', node.api].map(shellWord).join(' ');
  const child = new Child('script', ['-qec', line, '/dev/null']);
  if (answer !== undefined) {
    await child.printed(/\[y\/N\]/);
    child.process.stdin.write(answer);
  }
  return { code: await child.exited, output: child.stdout };
}

/** A server of this test, on a free port. */
async function serving(handle) {
  const server = createServer(handle).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onCleanup(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}

/** The node's API at another address. `relay` is given each request and the node's answer, and passes it on. */
function relayed(relay, pathOf = (path) => path) {
  return serving((incoming, outgoing) => {
    const { method, url, headers } = incoming;
    const forwarded = request(node.api + pathOf(url), { method, headers }, (answer) =>
      relay(incoming, outgoing, () => answer.pipe(outgoing.writeHead(answer.statusCode, answer.headers))),
    );
    incoming.pipe(forwarded.on('error', () => outgoing.destroy()));
  });
}

describe('bad usage', () => {
  test.each([
    [['put', SKEP, '--to', 'Upper'], 'only lower-case letters'],
    [['put', SKEP, '--to', 'ab'], 'from 3 to 63 characters'],
    [['put', SKEP, '--to', `never/${'k'.repeat(1025)}`], 'has 1025 bytes'],
    [['put', SKEP, '--to', `never/${'k'.repeat(1020)}/`], 'Give one of at most 1024'],
    [['put', SKEP, '--to', 'never', '--until', '01/02/2033'], 'more than one way'],
    [['put', SKEP, '--to', 'never', '--mode', 'compliance'], 'Give --until too'],
    [['put', SKEP, '--to', 'never', '--pin'], '--pin is for a file that a batch pays for'],
    [['put', SKEP, '--to', 'never', '--duration', '1d'], '--duration is for a file'],
    [['put', SKEP, '--to', 'never', '--content-type', 'pdf'], 'is no content type'],
    [['put', SKEP, '--hold'], '--hold is for objects in a vault'],
    [['put', '-', '--to', 'never'], 'has no name to take as its key'],
    [['get', 'my_vault/key'], 'only lower-case letters'],
    [['get', 'never'], 'That is a folder'],
    [['get', HASH.slice(1)], 'give 64 hexadecimal digits'],
    [['get', `${HASH.slice(1)}z`], 'give 64 hexadecimal digits'],
    [['get', HASH, '--version-id', VERSION_ID], '--version-id is for objects'],
    [['get', 'never/key', '--version-id', '12'], 'is no version id'],
    [['ls', '--versions'], '--versions is for objects'],
    [['rm', 'never'], 'names only a vault'],
    [['rm', HASH], 'That is a reference'],
    [['retain', 'never/key'], 'Say what to change'],
    [['retain', 'never/key', '--release', '--until', '2099-01-01'], 'cannot be used with'],
    [['receipt', 'never'], 'names only a vault'],
    [['explain', 'never/'], 'names only a vault'],
    [['erase', 'never/key', '--yes'], 'Say why with --reason'],
    [['erase', 'never/key', '--reason', 'why'], 'no terminal to ask on'],
    [['erase', 'never', '--reason', 'why', '--yes'], 'names only a vault'],
    [['erase', `${HASH}/path`, '--reason', 'why', '--yes'], 'Invalid reference'],
    [['vault', 'create', 'never', '--mode', 'compliance'], 'Give --retain too'],
    [['vault', 'create', 'never', '--retain', '1.5y'], 'is no period of retention'],
    [['vault', 'update', 'never'], 'Say what to change'],
    [['tenant', 'update', 'never'], 'Say what to change'],
  ])('%# is refused with its cause', async (args, cause) => {
    expect(await node.skep(...args)).toMatchObject({ code: 2, stderr: says(cause) });
  });

  test('leaves no vault, and does not repeat a token that was given as an id', async () => {
    const { code, stderr } = await node.skep('access-key', 'revoke', 'a-secret-token');
    expect([code, stderr.includes('a-secret-token'), await vaults.list()]).toEqual([2, false, []]);
  });
});

test('a vault is made, changed, listed and deleted', async () => {
  expect(await json('vault', 'create', 'cycle', '--retain', '90d')).toMatchObject({
    retain: '90d',
    mode: 'governance',
    versioning: 'enabled',
  });
  expect((await json('vault', 'create', 'cycle')).error.reason).toBe('vault_exists');
  expect(await node.skep('vault', 'update', 'cycle', '--mode', 'compliance', '--json')).toMatchObject({
    stderr: says('cannot be undone'),
    json: { retain: '90d', mode: 'compliance' },
  });
  expect(await json('vault', 'update', 'cycle', '--no-retain')).toMatchObject({ retain: null, mode: null });
  expect(await json('vault', 'update', 'cycle', '--versioning', 'suspended')).toMatchObject({
    versioning: 'suspended',
  });
  expect(await vaults.put('cycle', 'key', 'abc')).toMatchObject({ versionId: 'null' });
  expect((await node.skep('vault', 'show', 'cycle')).stdout).toContain('1 object, and 1 version of 3 B');
  expect((await node.skep('ls')).stdout).toMatch(/^cycle +1 +1 +3 B +none$/m);
  expect((await json('vault', 'delete', 'cycle')).error.reason).toBe('vault_not_empty');
  await vaults.remove('cycle', 'key', { versionId: 'null' });
  expect(await json('vault', 'delete', 'cycle')).toEqual({ name: 'cycle' });
  expect(await json('explain', 'cycle/key')).toMatchObject({ state: 'removed', versionId: 'null' });
});

test('rm says so if its delete marker takes the place of a version', async () => {
  await vaults.create('suspended', { versioning: 'suspended' });
  await vaults.put('suspended', 'key', 'replaced');
  expect((await node.skep('rm', 'suspended/key')).stdout).toContain('removed for good');
});

test('digits name a vault if there is one, and else a file', async () => {
  const reference = await client.files.put('by reference');
  const digits = reference.slice(0, 12);
  expect((await node.skep('get', digits)).stdout).toBe('by reference');
  await vaults.create(digits);
  await vaults.put(digits, 'key', 'by name');
  expect((await node.skep('get', `${digits}/key`)).stdout).toBe('by name');
  expect(await json('explain', `${digits}/key`)).toMatchObject({ state: 'stored', vault: digits });
  expect((await node.skep('get', `${digits}…`)).stdout).toBe('by reference');
});

describe('put', () => {
  test.each([0, 100, 3_000_000])('takes %i bytes from a pipe', async (size) => {
    const [bytes, key] = [seededBytes(size, 'pipe'), `piped-${size}`];
    expect((await withInput(bytes, ['put', '-', '--to', `pipes/${key}`, '--api', node.api])).code).toBe(0);
    expect(digestOf(await vaults.get('pipes', key))).toBe(digestOf(bytes));
  });

  test('locks and encrypts, and the receipt proves the plaintext', async () => {
    const bytes = seededBytes(20_000, 'terms');
    const [file, receipt] = [fileWith(bytes), freshPath()];
    const stored = await json(
      'put',
      file,
      '--to',
      'terms/a.pdf',
      '--encrypt',
      '--hold',
      '--until',
      '2099-01-01',
    );
    expect(stored).toMatchObject({
      retainUntil: FAR,
      mode: 'governance',
      legalHold: true,
      contentType: 'application/pdf',
    });
    expect((await node.skep('receipt', 'terms/a.pdf', '-o', receipt)).code).toBe(0);
    const checks = ['--genesis', genesis, '--content', file, '--reference', stored.reference, '--json'];
    expect((await skep(['verify', receipt, ...checks])).json).toMatchObject({
      ok: true,
      key: 'a.pdf',
      contentChecked: true,
    });
    expect(readFileSync(receipt, 'utf8')).not.toContain(stored.reference.slice(64));
    expect(await reasonOf(vaults.receipt('terms', 'a.pdf', { range: { start: 0, end: 9 } }))).toBe(
      'not_built',
    );
  });

  test('sends the size, and makes one version although the first answer is lost', async () => {
    const puts = [];
    const api = await relayed((incoming, outgoing, passOn) => {
      if (incoming.method === 'PUT' && puts.push(incoming.headers) === 1) outgoing.destroy();
      else passOn();
    });
    const file = fileWith(seededBytes(2_000_000, 'retry'));
    expect((await skep(['put', file, '--to', 'retries', '--api', api])).code).toBe(0);
    const [only, ...others] = await versionsOf('retries');
    const sent = { 'content-length': '2000000', 'skep-version-id': only.versionId };
    expect([puts, others]).toMatchObject([[sent, sent], []]);
  });

  test('stores nothing of a file that changes, and takes back the vault that it made', async () => {
    const file = fileWith(seededBytes(30_000_000, 'changing'));
    const api = await interposedApi(node, /^PUT /, () => appendFileSync(file, 'more'));
    expect(await skep(['put', file, '--to', 'changing', '--api', api])).toMatchObject({
      code: 1,
      stderr: says('it grew'),
    });
    expect(await reasonOf(vaults.show('changing'))).toBe('vault_not_found');
  });

  test('of the library refuses a stream that has another size than was given', async () => {
    await vaults.create('sizes');
    async function* pieces() {
      yield* [Buffer.from('1234'), Buffer.from('5')];
    }
    for (const size of [4, 6])
      expect(await reasonOf(vaults.put('sizes', 'key', pieces(), { size }))).toBe('malformed');
    await vaults.put('sizes', 'key', pieces, { size: 5, ifNoneMatch: '*' });
    expect(await reasonOf(vaults.put('sizes', 'key', '', { ifNoneMatch: '*' }))).toBe('precondition_failed');
    expect(await versionsOf('sizes')).toMatchObject([{ size: 5 }]);
  });
});

describe('a folder', () => {
  test('is stored without what a vault cannot hold, and that is said', async () => {
    const deep = Array(5).fill('d'.repeat(210)).join('/');
    const folder = folderWith({ kept: 'kept', [`${deep}/far`]: 'far' });
    mkdirSync(join(folder, 'hollow'));
    symlinkSync('kept', join(folder, 'link'));
    execFileSync('mkfifo', [join(folder, 'fifo')]);
    writeFileSync(Buffer.concat([Buffer.from(`${folder}/caf`), Buffer.of(0xe9)]), 'latin');
    const result = await node.skep('put', folder, '--to', 'partial', '--skip-special', '--json');
    expect(result).toMatchObject({
      code: 1,
      stderr: says('without 2 entries'),
      json: { stored: 1, emptyFolders: ['hollow/'] },
    });
    expect(result.json.leftOut.map(({ reason }) => reason)).toEqual([
      says('FIFO'),
      says('symbolic link'),
      says('not UTF-8'),
      says('the limit is 1024'),
    ]);
  });

  test('with no files makes no vault', async () => {
    expect(await node.skep('put', scratchFolder(), '--to', 'hollow')).toMatchObject({
      code: 1,
      stderr: says('has no files'),
    });
    expect(await reasonOf(vaults.show('hollow'))).toBe('vault_not_found');
  });

  test('is stored without a file that changes meanwhile', async () => {
    const folder = folderWith({ calm: 'calm', busy: seededBytes(30_000_000, 'busy') });
    const api = await interposedApi(node, /^PUT .*key=busy/, () =>
      appendFileSync(join(folder, 'busy'), 'more'),
    );
    expect(await skep(['put', folder, '--to', 'in-use', '--json', '--api', api])).toMatchObject({
      code: 1,
      json: { objects: [{ key: 'calm' }], leftOut: [{ path: 'busy', reason: says('it grew') }] },
    });
  });

  test('is versioned again for a lock, encryption or a mode that its objects lack', async () => {
    const folder = folderWith({ one: 'one', two: seededBytes(1_200_000, 'two') });
    const stored = async (...flags) => (await json('put', folder, '--to', 'again', ...flags)).stored;
    const counts = [];
    for (const flags of [[], ['--encrypt'], ['--hold'], ['--until', '2099-01-01']])
      counts.push(await stored(...flags), await stored(...flags));
    expect(counts).toEqual([2, 0, 2, 0, 2, 0, 2, 0]);
    chmodSync(join(folder, 'one'), 0o600);
    expect([await stored(), await stored('--encrypt')]).toEqual([1, 2]);
    writeFileSync(join(folder, 'one'), 'eno');
    expect(await stored('--encrypt')).toBe(1);
  });

  test('of many files is listed in pages, in byte order, and comes back whole', async () => {
    const names = [
      ...Array.from({ length: 1100 }, (_, index) => `${index % 7}/${index}`),
      '\u{1f600}',
      '\uff5e',
    ];
    const [folder, copy] = [folderWith(Object.fromEntries(names.map((name) => [name, name]))), freshPath()];
    await vaults.create('many');
    expect(await node.skep('put', folder, '--to', 'many', '--json')).toMatchObject({
      stderr: '',
      json: { stored: names.length },
    });
    const ordered = names.toSorted((one, other) => Buffer.compare(Buffer.from(one), Buffer.from(other)));
    expect((await json('ls', 'many')).objects.map(({ key }) => key)).toEqual(ordered);
    expect((await node.skep('ls', 'many')).stdout.split('\n')).toHaveLength(names.length + 2);
    expect(await json('ls', 'many/none')).toEqual({ vault: 'many', objects: [] });
    const early = await inShell('{ (skep "$@"); echo "exit $?" >&2; } | head -1', [
      'ls',
      'many',
      '--json',
      '--api',
      node.api,
    ]);
    expect(early.stderr).toBe('exit 0\n');
    expect((await node.skep('get', 'many', '-o', copy)).code).toBe(0);
    execFileSync('diff', ['-r', folder, copy]);
    expect((await node.skep('get', 'many/3', '-o', copy)).stderr).toContain('give "many/3/"');
  });

  test('comes back with folder markers, and without names that the target refuses or has taken', async () => {
    await vaults.create('odd');
    const contents = {
      'in/': '',
      'in/marker/': '',
      'in/full/': 'x',
      [`in/${'n'.repeat(300)}`]: 'x',
      'in/taken': 'x',
      'in/file/under': 'x',
    };
    await collect(mapAhead(Object.entries(contents), 8, ([key, content]) => vaults.put('odd', key, content)));
    const target = folderWith({ 'taken/mine': 'mine', file: 'mine' });
    const { code, json: result } = await node.skep('get', 'odd/in/', '-o', target, '--json');
    expect([code, result.leftOut.map(({ path }) => path).toSorted()]).toEqual([
      1,
      Object.keys(contents).slice(2).toSorted(),
    ]);
    expect([
      statSync(join(target, 'marker')).isDirectory(),
      readFileSync(join(target, 'file'), 'utf8'),
    ]).toEqual([true, 'mine']);
  });
});

test('keys and reasons cannot drive a terminal', async () => {
  const key = 'clear\u001b[2J\nline\u202e';
  await vaults.create('escapes');
  await vaults.put('escapes', key, 'escapes');
  const name = `escapes/${key}`;
  for (const args of [
    ['ls', 'escapes'],
    ['ls', 'escapes', '--json'],
    ['rm', name],
    ['erase', name, '--reason', key, '--yes'],
    ['explain', name],
    ['events', '--log', 'vaults', '--type', 'VersionsErased'],
  ]) {
    const { code, stdout, stderr } = await node.skep(...args);
    expect([code, stdout]).toEqual([0, says('\\u001b')]);
    expect([...(stdout + stderr)].filter((each) => ['\u001b', '\u202e'].includes(each))).toEqual([]);
  }
});

test('retain, hold and rm say what they did, and explain tells it', async () => {
  await vaults.create('locks');
  const { versionId, reference } = await vaults.put('locks', 'key', 'locked');
  const run = async (command, ...flags) => {
    const { code, stdout, stderr } = await node.skep(command, 'locks/key', ...flags);
    return `${code} ${stdout}${stderr}`;
  };
  const version = ['--version-id', versionId];
  expect(await run('retain', '--until', '2099-01-01')).toMatch(
    /^0 .*until 2099-01-01T00:00:00Z in governance mode/,
  );
  expect(await run('retain', '--until', '2098-01-01')).toMatch(/^1 .*--bypass-governance/);
  expect(await run('hold')).toMatch(/^0 .*under a legal hold/);
  expect(await json('explain', reference)).toMatchObject({
    state: 'stored',
    locked: true,
    uploads: [],
    size: 6,
  });
  expect(await run('rm')).toMatch(/^0 Added the delete marker/);
  expect(await json('explain', 'locks/key')).toMatchObject({ state: 'removed', versionId });
  expect(await run('rm', ...version, '--bypass-governance')).toMatch(/^1 .*legal hold/);
  expect(await run('hold', ...version, '--release')).toMatch(/^0 .*governance mode\.$/m);
  expect(await run('retain', ...version, '--release')).toMatch(/^1 /);
  expect(await run('retain', ...version, '--release', '--bypass-governance')).toMatch(/^0 .*is not locked/);
  expect(await run('rm', ...version)).toMatch(/^0 Removed version \w+ of "locks\/key" for good/);
  const [marker] = await versionsOf('locks');
  expect(await run('rm', '--version-id', marker.versionId)).toMatch(/^0 Removed the delete marker/);

  const told = await run('explain');
  expect(told).toMatch(
    /State +removed.*was stored.*now locked until.*legal hold.*now not locked.*was removed/s,
  );
  expect(told + (await node.skep('explain', reference)).stdout).not.toContain(
    hex(vaultBatchOf(0)).slice(0, 12),
  );
});

describe('compliance', () => {
  test('is said to be final, and asks nothing where there is no terminal', async () => {
    const warned = { code: 0, stderr: says('Compliance mode cannot be undone') };
    const file = fileWith('final');
    expect(
      await node.skep('vault', 'create', 'final', '--retain', '1d', '--mode', 'compliance'),
    ).toMatchObject(warned);
    expect(await node.skep('put', file, '--to', 'final', '--until', '2098-01-01')).toMatchObject(warned);
    expect(await node.skep('retain', 'final/file', '--until', '2099-01-01')).toMatchObject(warned);
    const refused = await json('erase', 'final/file', '--reason', 'why', '--yes', '--bypass-governance');
    expect(refused.error.reason).toBe('object_locked');
  });

  test.skipIf(!HAS_SCRIPT)('and erasure ask on a terminal', async () => {
    const put = ['put', fileWith('asked'), '--to', 'asked', '--until', '2099-01-01', '--mode', 'compliance'];
    expect(await onTerminal(put, '\n')).toMatchObject({ code: 1, output: says('nothing has changed') });
    expect(await reasonOf(vaults.show('asked'))).toBe('vault_not_found');
    expect(await onTerminal(put, 'y\n')).toMatchObject({ code: 0, output: says('in compliance mode') });
    expect((await onTerminal([...put, '--yes'])).code).toBe(0);

    await vaults.put('asked', 'loose', 'loose');
    const erase = ['erase', 'asked/loose', '--reason', 'why'];
    expect(await onTerminal(erase, 'no\n')).toMatchObject({
      code: 1,
      output: says('stays in the log for ever'),
    });
    expect((await onTerminal(erase, '\u0003')).code).toBe(130);
    expect(String(await vaults.get('asked', 'loose'))).toBe('loose');
    expect((await onTerminal(erase, 'yes\n')).code).toBe(0);
  });
});

describe('erase', () => {
  test('says what another object keeps, and can be repeated', async () => {
    const shared = seededBytes(8192, 'shared');
    await vaults.create('sharing');
    await vaults.put('sharing', 'kept', shared);
    await vaults.put('sharing', 'gone', Buffer.concat([shared, Buffer.from('personal')]));
    const erase = () => node.skep('erase', 'sharing/gone', '--reason', 'why', '--yes');
    expect((await erase()).stdout).toMatch(
      /^Erased 1 version.*What stays:\n- 2 of its 4 chunks.*What no erasure reaches/s,
    );
    expect(await erase()).toMatchObject({ code: 0, stdout: says('already') });
    expect(await json('explain', 'sharing/gone')).toMatchObject({
      state: 'erased',
      holders: [{ chunks: 2 }],
    });
    expect(await json('explain', 'sharing/kept')).toMatchObject({ state: 'stored', chunksMissing: 0 });
    expect((await json('receipt', 'sharing/gone', '-o', freshPath())).warnings).toContainEqual(
      says('erasure'),
    );
    expect((await node.skep('receipt', 'sharing/kept', '--erasure')).stderr).toContain('is not erased');
  });

  test.each([[[]], [['--pin']], [['--encrypt']]])('takes a reference that was put with %j', async (flags) => {
    const { reference } = await json('put', fileWith(seededBytes(20_000, `erased ${flags}`)), ...flags);
    const receipt = freshPath();
    const erased = await node.skep('erase', reference, '--reason', 'asked', '--yes', '--receipt', receipt);
    expect([erased.code, (await node.skep('get', reference)).code]).toEqual([0, 1]);
    for (const text of [
      readFileSync(receipt, 'utf8'),
      (await node.skep('receipt', reference, '--erasure')).stdout,
    ])
      expect(await verifyReceipt(text, { genesis })).toMatchObject({ kind: 'erasure', reason: 'asked' });
    const told = await json('explain', reference);
    expect(told).toMatchObject({ state: 'erased', holders: [] });
    for (const erasure of told.erasures)
      expect(erasure).toMatchObject({ reason: 'asked', erasedOn: [node.overlay] });
  });

  test.each([
    [{ pending: [{ overlay: HASH, live: true, problem: 'Its disk is full.' }] }, 1, 'not complete'],
    [{ branchesMissing: 2 }, 1, 'not complete'],
    [{ pending: [{ overlay: HASH, live: false, problem: 'It is down.' }] }, 0, 'is away'],
  ])('with the answer %j exits with %i', async (changes, code, text) => {
    const report = {
      reference: HASH,
      chunks: 1,
      chunksKept: 0,
      branchesMissing: 0,
      erasedOn: [],
      pending: [],
      outOfReach: [],
    };
    const info = await node.json('/skep/info');
    const api = await serving(({ url }, answer) =>
      answer.end(JSON.stringify(url === '/skep/info' ? info : { ...report, ...changes })),
    );
    expect(await skep(['erase', HASH, '--reason', 'why', '--yes', '--api', api])).toMatchObject({
      code,
      stdout: says(text),
    });
  });
});

test("the client refuses another object's or another version's receipt", async () => {
  await vaults.create('swapped');
  const { versionId } = await vaults.put('swapped', 'one', 'first');
  await vaults.put('swapped', 'one', 'second');
  await vaults.put('swapped', 'two', 'other');
  const url = await relayed(
    (_, __, passOn) => passOn(),
    (path) => path.replace('receipt?key=two', 'receipt?key=one').replace(/&versionId=\w+/, ''),
  );
  const misled = new SkepClient({ url }).vaults;
  expect(await reasonOf(misled.receipt('swapped', 'two'))).toBe('bad_proof');
  expect(await reasonOf(misled.receipt('swapped', 'one', { versionId }))).toBe('bad_proof');
});

test('a node without the routes is named as the cause', async () => {
  const url = await relayed(
    (_, __, passOn) => passOn(),
    (path) => (path === '/skep/info' ? path : '/skep/nothing'),
  );
  expect(await reasonOf(new SkepClient({ url }).vaults.list())).toBe('upgrade_needed');
});

describe('a tenant', () => {
  const withKey = async (...flags) => {
    const tokenFile = freshPath();
    const { accessKeyId } = await json('access-key', 'create', '--tenant', 'team', '-o', tokenFile, ...flags);
    const run = (...args) => skep([...args, '--api', node.api, '--api-token-file', tokenFile]);
    return { accessKeyId, tokenFile, run };
  };

  test('is made, limited, disabled and enabled', async () => {
    expect(await json('tenant', 'create', 'team', '--quota', '10KiB')).toMatchObject({
      quota: 10_240,
      used: 0,
    });
    const { run, tokenFile, accessKeyId } = await withKey();
    const large = fileWith(seededBytes(5_000_000, 'quota'));
    expect((await run('put', large, '--to', 'over-quota', '--json')).json.error.reason).toBe(
      'quota_exceeded',
    );
    expect(await json('tenant', 'update', 'team', '--no-quota')).toMatchObject({ quota: null, vaults: [] });
    await json('vault', 'create', 'for-team', '--tenant', 'team');
    expect((await run('put', large, '--to', 'for-team')).code).toBe(0);
    expect(await json('tenant', 'disable', 'team')).toMatchObject({ disabled: true });
    expect((await run('ls')).code).toBe(1);
    expect(await json('tenant', 'update', 'team', '--enable')).toMatchObject({ disabled: false });
    expect((await node.skep('tenant', 'list')).stdout).toMatch(/^team +4\.\d MiB +none +1 +enabled$/m);

    expect((await node.skep('access-key', 'create', '-o', tokenFile)).stderr).toContain('it exists');
    expect(await json('access-key', 'revoke', accessKeyId)).toMatchObject({ revoked: true });
    expect([(await run('ls')).code, (await json('access-key', 'list')).accessKeys.length]).toEqual([1, 1]);
  });

  test('has keys that only read, or cannot bypass governance', async () => {
    const [reader, writer] = [await withKey('--read-only'), await withKey('--no-bypass-governance')];
    expect([
      (await reader.run('ls', 'for-team')).code,
      (await reader.run('rm', 'for-team/file')).code,
    ]).toEqual([0, 1]);
    expect((await writer.run('retain', 'for-team/file', '--until', '2099-01-01')).code).toBe(0);
    expect((await writer.run('retain', 'for-team/file', '--release', '--bypass-governance')).code).toBe(1);
  });

  test('moves a folder under a rate limit', async () => {
    const { run } = await withKey('--rate-limit', '10');
    const files = Object.fromEntries(Array.from({ length: 50 }, (_, index) => [index, `file ${index}`]));
    const [folder, copy] = [folderWith({ ...files, large: seededBytes(8_000_000, 'rate') }), freshPath()];
    expect(await run('put', folder, '--to', 'slowly')).toMatchObject({ code: 0 });
    expect(await run('get', 'slowly', '-o', copy)).toMatchObject({ code: 0 });
    execFileSync('diff', ['-r', folder, copy]);
    expect(await versionsOf('slowly')).toHaveLength(51);
  });

  test('uses streams, batches and references with its own account', async () => {
    const { run } = await withKey();
    const { account } = await json('tenant', 'show', 'team');
    await client.token.transfer(account, 10n ** 22n);
    expect((await run('stream', 'create', 'events', '--json')).json).toEqual({
      streamId: `${account}/events`,
    });
    expect((await run('publish', 'events', '1')).code).toBe(0);
    expect((await run('subscribe', 'events', '--from', '0', '--no-live', '--data')).stdout).toBe('1\n');
    const { batchID } = (await run('batch', 'buy', '--json')).json;
    expect((await run('put', fileWith('named batch'), '--batch', batchID)).code).toBe(0);
    const { reference } = (await run('put', fileWith('any batch'), '--json')).json;
    expect((await run('get', reference)).stdout).toBe('any batch');
  });
});

test('explain tells a lost object from an erased one, also from an export', async () => {
  const cluster = await Cluster.start(3, { replicas: 1 });
  const [first, , last] = cluster.nodes;
  const own = clientOf(first).vaults;
  await own.create('spread');
  await own.put('spread', 'lost', seededBytes(400_000, 'lost'));
  await own.put('spread', 'erased', seededBytes(400_000, 'erased'));
  await own.erase('spread', 'erased', { reason: 'asked' });
  await cluster.settled();
  await last.kill();
  await expect.poll(async () => (await first.skep('member', 'remove', last.overlay)).code).toBe(0);

  expect((await first.skep('explain', 'spread/lost')).stdout).toMatch(/State +LOST/);
  const folder = freshPath();
  await first.skep('export', folder);
  const told = async (name) => (await skep(['explain', name, '--archive', folder, '--json'])).json;
  expect(await told('spread/lost')).toMatchObject({ state: 'lost', erasures: [] });
  expect(await told('spread/erased')).toMatchObject({
    state: 'erased',
    holders: [],
    erasures: [{ pending: [] }],
  });
});
