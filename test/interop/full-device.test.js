import {
  chmodSync,
  existsSync,
  linkSync,
  lstatSync,
  readdirSync,
  readFileSync,
  statSync,
  symlinkSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { scratchFolder } from '../../harness/cleanup.js';
import { Cluster, fileWith, keyFile } from '../../harness/cluster.js';
import { startNats } from '../../harness/nats.js';
import { flagsOf, NodeProcess } from '../../harness/node.js';
import { createProgram } from '../../src/cli/program.ts';
import { generateIdentity } from '../../src/client/index.ts';
import { seededBytes } from '../support/data.js';
import { clientOf } from '../support/messages.js';
import { inShell } from '../support/shell.js';

const OTHER = `0x${'12'.repeat(20)}`;
const CONTENT = seededBytes(300_000, 'full device');
const NO_ROOM = /Cannot write to standard output: the disk is full\./;
const TOO_LARGE = /Cannot write .*larger than its size limit/;

let node;
/** What the commands work on. */
const made = {};

const api = (...args) => [...args, '--api', node.api];
const freshPath = () => join(scratchFolder(), 'new');
const newStream = (name) => clientOf([node]).streams.create(name);
const freshNodeFlags = () => flagsOf(new NodeProcess().options);

async function newObject(key) {
  await clientOf([node]).vaults.put('records', key, key);
  return `records/${key}`;
}

/** Runs a command that has to succeed, and gives its JSON. */
async function prepare(...args) {
  const { code, json, stderr } = await node.skep(...args, '--json');
  if (code !== 0) throw new Error(`skep ${args.join(' ')} failed: ${stderr}`);
  return json;
}

/** One node that has run and is stopped, for the commands that work on a data folder. */
async function stoppedFolder() {
  const stopped = await NodeProcess.start();
  await stopped.stop();
  return stopped.dataDir;
}

/** The arguments with which each command would succeed, in an order in which they can follow one another. */
const CASES = {
  start: freshNodeFlags,
  put: () => api(fileWith('secret'), '--encrypt'),
  get: () => api(made.file),
  ls: () => api(made.folder),
  pin: () => api(made.file),
  unpin: () => api(made.file),
  'vault create': () => api('created'),
  'vault update': () => api('created', '--retain', '1d'),
  'vault show': () => api('created'),
  'vault list': api,
  'vault delete': () => api('created'),
  retain: async () => api(await newObject('retained'), '--until', '2099-01-01'),
  hold: async () => api(await newObject('held')),
  rm: async () => api(await newObject('removed')),
  erase: async () => api(await newObject('erased'), '--reason', 'a test', '--yes'),
  'tenant create': () => api('team'),
  'tenant update': () => api('team', '--quota', '1GiB'),
  'tenant show': () => api('team'),
  'tenant list': api,
  'access-key create': () => api('--tenant', 'team'),
  'access-key list': api,
  'access-key revoke': async () => api((await clientOf([node]).accessKeys.create()).accessKeyId),
  'tenant disable': () => api('team'),
  'stream create': () => api('created'),
  'stream update': () => api(made.stream, '--description', 'changed'),
  'stream delete': async () => api(await newStream('deleted')),
  'stream show': () => api(made.stream),
  'stream list': api,
  'stream grant': () => api(made.stream, 'publish', OTHER),
  'stream revoke': () => api(made.stream, 'publish', OTHER),
  'stream join': () => api(made.secret, '--key-file', made.holderKey),
  'stream rekey': () => api(made.secret, '--key-file', made.holderKey),
  'stream share-keys': () => api(made.secret, '--key-file', made.holderKey),
  'stream key': async () => {
    await prepare('publish', made.secret, '1', '--key-file', made.holderKey);
    return api(made.secret, '--position', '0', '--key-file', made.holderKey);
  },
  publish: () => api(made.stream, '2', '--json'),
  subscribe: () => api(made.stream, '--from', '0'),
  'identity generate': () => [],
  'identity show': () => [keyFile()],
  'batch buy': api,
  'batch topup': () => api(made.batch, '--duration', '1d'),
  'batch dilute': () => api(made.batch, '23'),
  'batch label': () => api(made.batch, 'label'),
  'batch show': () => api(made.batch),
  'batch list': api,
  'batch price': api,
  'token info': api,
  'token balance': api,
  'token transfer': () => api(OTHER, '1'),
  'token approve': () => api(OTHER, '1'),
  'token burn': () => api('1'),
  'token migrate': () => api('1', '--key-file', made.holderKey),
  'token grant': () => api('minter', made.wallet),
  'token mint': () => api(OTHER, '1'),
  'token renounce': () => api('minter'),
  'token revoke': () => api('minter', OTHER),
  'token rename': () => api('Name', 'SYMBOL'),
  'stake deposit': () => api('1'),
  'stake show': api,
  'stake withdraw': api,
  'chequebook list': api,
  'state root': api,
  'state dump': api,
  'state proof': () => api('token'),
  'state verify': () => [made.proof.path, '--root', made.proof.stateRoot],
  status: api,
  'member list': api,
  'clock accept': api,
  upgrade: api,
  'witness key': api,
  audit: api,
  checkpoint: api,
  receipt: () => api(made.file),
  verify: () => [made.receipt.path, '--genesis', made.receipt.genesis],
  events: api,
  explain: () => api(made.file),
  export: () => api(made.export, '--chunks'),
  restore: () => [
    made.export,
    '--data-dir',
    scratchFolder(),
    '--nats-port',
    '0',
    '--cluster-key-file',
    made.key,
  ],
  doctor: api,
  'nats-env': api,
  's3-env': api,
  decode: () => [],
  rebuild: () => ['--data-dir', made.stoppedFolder, '--nats-port', '0'],
  move: async () => ['--data-dir', made.stoppedFolder, '--nats-url', (await startNats()).url],
  'member drain': () => api(made.others[0].overlay),
  'member remove': async () => {
    await made.others[1].kill();
    return api(made.others[1].overlay);
  },
  'chequebook reclaim': () => api(made.others[1].overlay),
};

/** The commands that write a file, with the arguments before its path. Three more have tests of their own. */
const FILE_CASES = {
  get: () => [...api(made.file), '-o'],
  checkpoint: () => [...api(), '-o'],
  receipt: () => [...api(made.file), '-o'],
  'state proof': () => [...api('token'), '-o'],
};

function commandsOf(command, path = []) {
  if (command.commands.length === 0) return [{ name: path.join(' '), command }];
  return command.commands.flatMap((child) => commandsOf(child, [...path, child.name()]));
}

const COMMANDS = commandsOf(createProgram([], new AbortController().signal));

test('every command of the program has a case here', () => {
  expect(Object.keys(CASES).toSorted()).toEqual(COMMANDS.map(({ name }) => name).toSorted());
  const writesFile = ({ command }) =>
    command.options.some(({ long }) => ['--output', '--html'].includes(long));
  expect([...Object.keys(FILE_CASES), 'audit', 'identity generate', 'access-key create'].toSorted()).toEqual(
    COMMANDS.filter(writesFile)
      .map(({ name }) => name)
      .toSorted(),
  );
});

describe.skipIf(!existsSync('/dev/full'))('on a system with /dev/full', () => {
  beforeAll(async () => {
    const holder = generateIdentity();
    made.holderKey = fileWith(JSON.stringify(holder.exportKeys()));
    const genesis = fileWith(`legacyBalances: {${holder.userId}: 5}`);
    const [cluster, folder] = await Promise.all([
      Cluster.start(3, { 'genesis-file': genesis, replicas: 1, 'swap-enable': true }),
      stoppedFolder(),
    ]);
    [node, ...made.others] = cluster.nodes;
    Object.assign(made, {
      key: cluster.options['cluster-key-file'],
      stoppedFolder: folder,
      export: freshPath(),
    });
    made.wallet = (await node.json('/skep/info')).wallet;
    made.batch = await node.buyBatch();
    made.file = await node.upload(made.batch, CONTENT);
    await clientOf([node]).vaults.create('records');
    made.stream = await newStream('stream');
    await clientOf([node]).streams.publish(made.stream, 1);
    made.secret = await clientOf([node]).streams.create('secret', { encrypted: true });
    for (const permission of ['publish', 'subscribe'])
      await clientOf([node]).streams.grant(made.secret, permission, holder.userId);
    made.folder = (await prepare('put', dirname(fileWith('in a folder')))).reference;
    made.proof = await prepare('state', 'proof', 'token', '-o', freshPath());
    made.receipt = await prepare('receipt', made.file, '-o', freshPath());
  });

  describe('a file that cannot be written whole', () => {
    test.each(Object.keys(FILE_CASES))('fails %s, and the earlier file stays', async (name) => {
      const path = fileWith('earlier');
      const result = await inShell('ulimit -f 0; skep "$@"', [
        ...name.split(' '),
        ...FILE_CASES[name](),
        path,
      ]);
      expect(result).toMatchObject({ code: 1, stderr: expect.stringMatching(TOO_LARGE) });
      expect([readdirSync(dirname(path)), readFileSync(path, 'utf8')]).toEqual([['file'], 'earlier']);
    });

    // An audit has scratch files of its own, which a limit on the size of files would stop first.
    test('fails audit, which never writes into the earlier report', async () => {
      expect(await node.skep('audit', '--html', '/dev/full')).toMatchObject({
        code: 1,
        stderr: expect.stringContaining('Cannot write "/dev/full": the disk is full.'),
      });
      const [path, earlier] = [fileWith('earlier'), freshPath()];
      linkSync(path, earlier);
      expect((await node.skep('audit', '--html', path)).code).toBe(0);
      expect(readFileSync(earlier, 'utf8')).toBe('earlier');
    });

    test('leaves no part of a key behind', async () => {
      const path = freshPath();
      const result = await inShell('ulimit -f 1; skep identity generate --key-type ML_DSA_87 -o "$1"', [
        path,
      ]);
      expect(result).toMatchObject({ code: 1, stderr: expect.stringMatching(TOO_LARGE) });
      expect(existsSync(path)).toBe(false);
    });

    test('leaves neither a token nor its access key behind', async () => {
      const path = freshPath();
      const result = await inShell('ulimit -f 0; skep "$@"', api('access-key', 'create', '-o', path));
      expect(result).toMatchObject({ code: 1, stderr: expect.stringMatching(TOO_LARGE) });
      expect(existsSync(path)).toBe(false);
      expect(await clientOf([node]).accessKeys.list()).toMatchObject([{ revoked: true }]);
    });

    test('fails a command whose standard output it is, also if the last write is only short', async () => {
      for (const args of [['get', ...api(made.file)], ['--help']]) {
        const result = await inShell('ulimit -f 1; skep "$@" > "$OUT"', args, { env: { OUT: freshPath() } });
        expect(result).toMatchObject({ code: 1, stderr: expect.stringMatching(TOO_LARGE) });
      }
    });
  });

  test('a replaced file keeps its mode and its links, and standard output is only written to', async () => {
    const [path, link, log] = [fileWith('earlier'), freshPath(), fileWith('first\n')];
    chmodSync(path, 0o640);
    symlinkSync(path, link);
    expect((await node.skep('checkpoint', link)).code).toBe(0);
    expect([lstatSync(link).isSymbolicLink(), statSync(path).mode & 0o777]).toEqual([true, 0o640]);
    expect(readFileSync(path, 'utf8')).toMatch(/^skep\//);

    await inShell('skep "$@" >> "$OUT"', api('checkpoint', '/dev/stdout'), { env: { OUT: log } });
    expect(readFileSync(log, 'utf8')).toMatch(/^first\nskep\/.*\n— \S+ \S+\n$/s);
  });

  test('a reader that leaves early is no failure', async () => {
    const result = await inShell('{ (skep "$@"); echo "exit $?" >&2; } | true', api('get', made.file));
    expect(result.stderr).toBe('exit 0\n');
  });

  test('the error says what was done, where the output was the only word of it', async () => {
    const { stderr } = await inShell('skep "$@" > /dev/full', api('batch', 'buy', '--label', 'unseen'));
    const { stamps } = await node.json('/stamps');
    const { batchID } = stamps.find(({ label }) => label === 'unseen');
    expect(stderr).toContain(`The command took effect, so do not repeat it. It bought the batch ${batchID}.`);
  });

  test('the commands that have a second form for vaults fail in that form too', async () => {
    const object = await newObject('second form');
    for (const args of [
      ['put', fileWith('named'), '--to', object],
      ['ls', 'records', '--json'],
      ['get', object],
    ]) {
      const { code, stderr } = await inShell('skep "$@" > /dev/full', api(...args));
      expect([code, stderr.match(/^error: .*/gm)]).toEqual([1, [expect.stringMatching(NO_ROOM)]]);
    }
  });

  test.each([...Object.keys(CASES), '--version', 'help'])(
    '%s exits with 1 when its output is lost',
    async (name) => {
      const args = [...name.split(' '), ...((await CASES[name]?.()) ?? [])];
      const { code, stderr } = await inShell('skep "$@" > /dev/full < "$IN"', args, {
        env: { IN: fileWith('{}') },
      });
      // It must be the only error, or the command might have failed anyway.
      expect([code, stderr.match(/^error: .*/gm)]).toEqual([1, [expect.stringMatching(NO_ROOM)]]);
    },
  );
});
