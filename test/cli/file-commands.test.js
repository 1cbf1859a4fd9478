import { execFileSync, spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { dirname, join } from 'node:path';
import { Bee, MantarayNode } from '@ethersphere/bee-js';
import { beforeAll, describe, expect, test } from 'vitest';
import { scratchFolder } from '../../harness/cleanup.js';
import { NodeProcess, SKEP, skep } from '../../harness/node.js';
import { seededBytes } from '../support/data.js';
import { interposedApi } from '../support/interposed-api.js';
import { clientOf } from '../support/messages.js';

const isLinux = process.platform === 'linux';

let node, batch;
beforeAll(async () => {
  node = await NodeProcess.start();
  batch = await node.buyBatch();
});

/** Each value is a file's text, `{ link }`, or null for an empty folder. */
function folderWith(entries) {
  const folder = scratchFolder();
  for (const [path, value] of Object.entries(entries)) {
    const place = join(folder, path);
    fs.mkdirSync(value === null ? place : dirname(place), { recursive: true });
    if (typeof value?.link === 'string') fs.symlinkSync(value.link, place);
    else if (value !== null) fs.writeFileSync(place, value);
  }
  return folder;
}

const freshPath = () => join(scratchFolder(), 'out');
const textOf = (...steps) => fs.readFileSync(join(...steps), 'utf8');
const modeOf = (...steps) => (fs.statSync(join(...steps)).mode & 0o777).toString(8);
const stored = async (path) => (await node.skep('put', path, '--json')).json.reference;

/** Runs a shell script in which `skep` is the command, talking to the node. */
function shell(script, ...args) {
  const env = { ...process.env, SKEP_API: node.api, NODE: process.execPath, SKEP };
  return spawnSync('sh', ['-c', `skep() { "$NODE" "$SKEP" "$@"; }; ${script}`, 'sh', ...args], {
    env,
    encoding: 'utf8',
  });
}

describe('links and folders', () => {
  let reference;
  beforeAll(async () => {
    reference = await stored(
      folderWith({
        'docs/a.txt': 'content',
        hollow: null,
        link: { link: 'docs/a.txt' },
        latest: { link: 'docs' },
        dangling: { link: 'gone' },
        loop: { link: 'loop' },
        here: { link: '.' },
        escape: { link: 'here/..' },
        absolute: { link: '/no/such/file' },
      }),
    );
  });

  test('get, ls, the library and the gateway all follow a link', async () => {
    const output = freshPath();
    await node.skep('get', `${reference}/link`, '-o', output);
    expect([
      textOf(output),
      String(await clientOf(node).files.get(`${reference}/latest/a.txt`)),
      String((await node.call(`/bzz/${reference}/latest/a.txt`)).body),
    ]).toEqual(['content', 'content', 'content']);
    expect((await node.skep('ls', `${reference}/latest`, '--json')).json.files).toMatchObject([
      { path: 'a.txt', type: 'file', size: 7 },
    ]);
  });

  test('a link that leads nowhere is refused, and replaces nothing', async () => {
    const folder = folderWith({ out: 'earlier' });
    const { code, stderr } = await node.skep('get', `${reference}/dangling`, '-o', join(folder, 'out'));
    expect([code, stderr, textOf(folder, 'out')]).toEqual([1, expect.stringContaining('"gone"'), 'earlier']);
    const { files } = clientOf(node);
    const causes = { loop: 'into a loop', escape: 'out of', absolute: 'out of', hollow: 'is a folder' };
    for (const [path, cause] of Object.entries(causes))
      await expect(files.get(`${reference}/${path}`)).rejects.toThrow(cause);
  });

  test('a link or a folder gets no receipt as an empty file', async () => {
    const { proofs } = clientOf(node);
    await expect(proofs.fileReceipt(`${reference}/link`)).rejects.toThrow('is a link');
    await expect(proofs.fileReceipt(`${reference}/hollow`)).rejects.toThrow('is a folder');
  });

  test('an empty folder comes back as one', async () => {
    const output = freshPath();
    expect((await node.skep('get', `${reference}/hollow`, '-o', output)).code).toBe(0);
    expect(fs.readdirSync(output)).toEqual([]);
    expect((await node.skep('ls', `${reference}/hollow`, '--json')).json.files).toEqual([]);
  });

  test('links that lead out are listed and fail get, unless they are asked for', async () => {
    const output = freshPath();
    const { code, json } = await node.skep('get', reference, '-o', output, '--json');
    expect([code, json.files, json.leftOut.map(({ path }) => path)]).toEqual([1, 6, ['absolute', 'escape']]);
    expect(fs.readdirSync(output)).toEqual(['dangling', 'docs', 'here', 'hollow', 'latest', 'link', 'loop']);
    expect((await node.skep('get', reference, '-o', output, '--outside-links')).code).toBe(0);
    expect(fs.readlinkSync(join(output, 'absolute'))).toBe('/no/such/file');
  });

  test('an obstacle in the target is found before anything is replaced', async () => {
    const output = folderWith({ 'docs/a.txt': 'earlier', 'link/mine': 'mine' });
    const { code, stderr } = await node.skep('get', reference, '-o', output);
    expect([code, stderr, textOf(output, 'docs/a.txt')]).toEqual([
      1,
      expect.stringContaining('is a folder where a file belongs'),
      'earlier',
    ]);
  });

  test('names that the target cannot hold are listed, and the rest is written', async () => {
    const [manifest, output, long] = [new MantarayNode(), freshPath(), 'n'.repeat(300)];
    const payload = await node.upload(batch, 'payload');
    for (const path of ['x', 'x/y', long, new Uint8Array([0xe9])]) manifest.addFork(path, payload, {});
    const saved = await manifest.saveRecursively(new Bee(node.api), batch);
    const { code, json } = await node.skep('get', String(saved.reference), '-o', output, '--json');
    expect([code, json.leftOut.map(({ path }) => path)]).toEqual([1, ['x', '\ufffd', long]]);
    expect([fs.readdirSync(output), textOf(output, 'x/y')]).toEqual([['x'], 'payload']);
  });

  test.runIf(isLinux)('names that differ only in case are both written where they can be', async () => {
    const output = freshPath();
    await node.skep(
      'get',
      await stored(folderWith({ 'a/X': 'upper', 'a/x': 'lower', A: 'file' })),
      '-o',
      output,
    );
    expect(['a/X', 'a/x', 'A'].map((path) => textOf(output, path))).toEqual(['upper', 'lower', 'file']);
  });

  test('a special file is listed and fails put, unless that is accepted', async () => {
    const folder = folderWith({ file: 'kept' });
    execFileSync('mkfifo', [join(folder, 'pipe')]);
    const { code, json } = await node.skep('put', folder, '--json');
    expect([code, json.leftOut]).toEqual([1, [{ path: 'pipe', reason: 'it is a FIFO' }]]);
    expect(await node.skep('put', folder, '--skip-special')).toMatchObject({
      code: 0,
      stdout: `${json.reference}\n`,
    });
  });

  test('a folder on standard input is not stored as an empty file', () => {
    expect(shell('skep put - < "$1"', scratchFolder())).toMatchObject({ status: 1, stdout: '' });
  });
});

describe.runIf(isLinux)('names that are not UTF-8', () => {
  const latin1 = (folder) => Buffer.concat([Buffer.from(`${folder}/`), Buffer.from('café', 'latin1')]);
  const refused = { code: 1, stdout: '', stderr: expect.stringMatching(/caf\\xe9" is not UTF-8/) };

  test('are refused in a folder and as the argument, also beside a twin', async () => {
    const folder = folderWith({ 'caf\ufffd': 'twin' });
    fs.writeFileSync(latin1(folder), 'meant');
    expect(await node.skep('put', folder)).toMatchObject(refused);
    expect(await node.skep('put', join(folder, 'caf\ufffd'))).toMatchObject(refused);
  });

  test('are refused as the target of a link', async () => {
    const folder = scratchFolder();
    fs.symlinkSync(latin1('.'), join(folder, 'link'));
    expect(await node.skep('put', folder)).toMatchObject(refused);
  });
});

test('get widens no permissions, neither of what was stored nor of what it replaces', async () => {
  const folder = folderWith({ 'private/key': 'key', plain: 'plain', run: 'run' });
  const modes = { private: '700', 'private/key': '600', plain: '644', run: '755' };
  for (const [path, mode] of Object.entries(modes)) fs.chmodSync(join(folder, path), mode);
  const [reference, output, single] = [await stored(folder), freshPath(), freshPath()];
  const get = (location, path) => shell('umask 022; skep get "$1" -o "$2"', location, path).status;
  const modesNow = () => Object.fromEntries(Object.keys(modes).map((path) => [path, modeOf(output, path)]));
  expect([get(reference, output), modesNow()]).toEqual([0, modes]);

  const changed = { plain: '600', run: '640', 'private/key': '644' };
  for (const [path, mode] of Object.entries(changed)) fs.chmodSync(join(output, path), mode);
  expect([get(reference, output), modesNow()]).toEqual([0, { ...modes, plain: '600', run: '640' }]);
  expect([get(`${reference}/private/key`, single), modeOf(single)]).toEqual([0, '600']);
  expect([get(`${reference}/run`, single), modeOf(single)]).toEqual([0, '600']);
});

test('unpin says whether there was a pin', async () => {
  const reference = await node.upload(batch, 'pinned once', { 'swarm-pin': 'true' });
  expect((await node.skep('unpin', reference, '--json')).json).toEqual({
    reference,
    pinned: false,
    wasPinned: true,
  });
  expect(await node.skep('unpin', reference)).toMatchObject({
    code: 0,
    stdout: expect.stringContaining('Nothing was pinned'),
  });
  expect(await node.json(`/pins/${reference}`, { method: 'DELETE' })).toEqual({
    code: 200,
    message: 'OK',
    wasPinned: false,
  });
});

describe('files that are in use', () => {
  /** More than the sockets can buffer, so that most of it is unread while the upload is held. */
  const LARGE_BYTES = 24 * 1024 * 1024;
  const putWhile = async (request, change, ...args) =>
    skep(['put', ...args, '--json', '--api', await interposedApi(node, request, change)]);

  function largeFile() {
    const path = join(folderWith({ large: 'start' }), 'large');
    fs.truncateSync(path, LARGE_BYTES);
    return path;
  }

  test('a folder is refused with the name of what changed, and of the flag', async () => {
    const folder = folderWith({ log: 'one\n' });
    const outcome = await putWhile(
      /GET \/stamps/,
      () => fs.appendFileSync(join(folder, 'log'), 'two\n'),
      folder,
    );
    expect([outcome.code, outcome.stderr]).toEqual([
      1,
      expect.stringMatching(/"log" changed.*grew.*--allow-changes/),
    ]);
  });

  test('with the flag, what was read is stored, and each change is listed', async () => {
    const folder = folderWith({ gone: 'gone', log: 'one\n', same: 'same', state: 'old' });
    const change = () => {
      fs.rmSync(join(folder, 'gone'));
      fs.appendFileSync(join(folder, 'log'), 'two\n');
      fs.writeFileSync(join(folder, 'state'), 'new');
      fs.writeFileSync(join(folder, 'young'), '');
    };
    const { code, json, stderr } = await putWhile(/GET \/stamps/, change, folder, '--allow-changes');
    expect([code, json.changed.map(({ path, change }) => `${path} ${change}`)]).toEqual([
      0,
      ['gone vanished', 'log grew', 'state rewritten', 'young appeared'],
    ]);
    expect(stderr).toContain('"gone" changed while it was read: it vanished');
    expect(String(await clientOf(node).files.get(`${json.reference}/log`))).toBe('one\ntwo\n');
  });

  test('a large file that shrinks while its folder is sent is stored without padding', async () => {
    const path = largeFile();
    const shrink = () => fs.truncateSync(path, 2_000_000);
    const { json } = await putWhile(/POST \/bzz/, shrink, dirname(path), '--allow-changes');
    expect(json).toMatchObject({ size: 2_000_000, changed: [{ path: 'large', change: 'shrank' }] });
    expect((await clientOf(node).files.get(`${json.reference}/large`)).equals(fs.readFileSync(path))).toBe(
      true,
    );
  });

  test.each([
    ['grew', (path) => fs.appendFileSync(path, 'more')],
    ['shrank', (path) => fs.truncateSync(path, 5)],
    ['was rewritten', (path) => fs.writeFileSync(path, 'other', { flag: 'r+' })],
  ])('a single file that %s is refused', async (what, change) => {
    const path = largeFile();
    const { code, stderr } = await putWhile(/POST \/bytes/, () => change(path), path);
    expect([code, stderr]).toEqual([1, expect.stringContaining(`it ${what}`)]);
  });

  test.runIf(isLinux)('a file that understates its size is stored whole', async () => {
    const path = '/proc/version';
    expect(String(await clientOf(node).files.get(await stored(path)))).toBe(textOf(path));
  });
});

describe.runIf(isLinux)('output that cannot be written', () => {
  test('a short write fails get, and leaves the files of a folder as they were', async () => {
    const reference = await stored(folderWith({ file: seededBytes(300_000, 'cut short') }));
    const output = folderWith({ file: 'earlier' });
    for (const command of ['"$1/file" > "$3"', '"$1/file" -o "$2/file"', '"$1" -o "$2"']) {
      const { status, stderr } = shell(`ulimit -f 100; skep get ${command}`, reference, output, freshPath());
      expect([status, stderr], command).toEqual([1, expect.stringContaining('size limit')]);
    }
    expect([fs.readdirSync(output), textOf(output, 'file')]).toEqual([['file'], 'earlier']);
  });

  test('put gives the reference on standard error if its output is lost', async () => {
    const { status, stderr } = shell('echo secret | skep put - --encrypt > /dev/full');
    const [reference] = /\b[0-9a-f]{128}\b/.exec(stderr) ?? [];
    expect([status, String(await clientOf(node).files.get(reference))]).toEqual([1, 'secret\n']);
  });

  test('/dev/stdout gets the content and nothing else', async () => {
    expect(shell('skep get "$1" -o /dev/stdout | cat', await node.upload(batch, 'only this')).stdout).toBe(
      'only this',
    );
  });
});
