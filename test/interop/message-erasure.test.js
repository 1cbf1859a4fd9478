import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { scratchFolder } from '../../harness/cleanup.js';
import { Cluster, fileWith } from '../../harness/cluster.js';
import { NodeProcess, skep } from '../../harness/node.js';
import { collect } from '../../src/base/collections.ts';
import { erasingMessages } from '../../src/events/messages.ts';
import { leafHash } from '../../src/formats/transparency/merkle.ts';
import { digestOfBlank, encodeBlank, signBlank } from '../../src/log/blanks.ts';
import { withEvents } from '../../src/log/entry.ts';
import { LogArchive } from '../../src/log/log-archive.ts';
import { readKeyFile } from '../../src/node/config/key-files.ts';
import { Freezer } from '../../src/storage/archive/freezer.ts';
import { hex0x, seededBytes } from '../support/data.js';
import { clientOf, encryptedStream, historyOf } from '../support/messages.js';
import { installPythonVerifier } from '../support/python-verifier.js';
import { filesHolding } from '../support/vaults.js';

const ONE_LOG = { 'stamp-shards': 1, 'message-shards': 1 };
const SLOW = { timeout: 60_000 };

async function streamWith(client, name, count) {
  const streamId = await client.streams.create(name);
  const contents = Array.from({ length: count }, (_, index) => seededBytes(300, `${name} ${index}`));
  await client.streams.publishAll(
    streamId,
    contents.map((content) => ({ contentType: 'binary', content })),
  );
  return { streamId, contents };
}

const erase = (node, streamId, position, ...more) =>
  node.skep(
    'erase',
    '--stream',
    streamId,
    '--position',
    `${position}`,
    '--reason',
    'on request',
    '--yes',
    '--json',
    ...more,
  );
const foldersOf = (cluster) => [
  ...cluster.nodes.map(({ dataDir }) => dataDir),
  ...cluster.nats.servers.map(({ folder }) => folder),
];
const rootsOf = ({ logs, findings }) => ({
  findings,
  root: logs.find(({ name }) => name === 'messages-0').root,
});

test('on three nodes a message leaves every folder, and a rebuild, a new node, a restore and the audit agree', async () => {
  const cluster = await Cluster.start(3, ONE_LOG);
  const [first, second, third] = cluster.nodes;
  const client = clientOf(cluster.nodes);
  const { streamId, contents } = await streamWith(client, 'people', 5);
  const encrypted = await encryptedStream(cluster.nodes, 'vitals');
  const secret = seededBytes(100, 'secret');
  await encrypted.publish(secret);
  const { groupKey } = await encrypted.readers[0].streams.groupKey(encrypted.streamId, { position: 0 });
  const [backup, checkpoint] = [
    join(scratchFolder(), 'export'),
    fileWith((await client.proofs.checkpoint()).checkpoint),
  ];
  await first.skep('export', backup, '--chunks');
  const copies = (bytes, ...more) => filesHolding([...foldersOf(cluster), backup, ...more], bytes).length;
  expect(copies(contents[2])).toBe(2);

  const { code, json } = await erase(second, streamId, 2);
  expect([code, json.purged, json.erasedOn.length]).toEqual([0, true, 3]);
  expect((await third.skep('export', backup, '--json')).json.messagesErased).toBe(1);
  await expect
    .poll(() => [contents[1], contents[2], contents[3]].map((bytes) => copies(bytes)))
    .toEqual([4, 0, 4]);
  expect([secret, Buffer.from(groupKey, 'hex'), Buffer.from(groupKey)].map((bytes) => copies(bytes))).toEqual(
    [0, 0, 0],
  );

  const audit = async (node) => rootsOf((await node.skep('audit', '--since', checkpoint, '--json')).json);
  const expected = { ...(await audit(first)), findings: [] };
  const history = { data: contents.toSpliced(2, 1), erased: [[2, 3]], errors: [], gaps: [] };
  await third.stop();
  const rebuilt = await skep([
    'rebuild',
    '--data-dir',
    third.dataDir,
    '--nats-url',
    cluster.nats.url,
    '--json',
  ]);
  expect(rebuilt.code, rebuilt.stderr).toBe(0);
  await third.start();
  await cluster.add();
  await cluster.settled();
  for (const node of cluster.nodes)
    expect([await audit(node), await historyOf(clientOf(node), streamId)]).toEqual([expected, history]);
  expect(copies(contents[2])).toBe(0);

  await Promise.all(cluster.nodes.map((node) => node.kill()));
  const options = { 'data-dir': scratchFolder(), 'cluster-key-file': cluster.options['cluster-key-file'] };
  const restored = await skep([
    'restore',
    backup,
    '--data-dir',
    options['data-dir'],
    '--cluster-key-file',
    options['cluster-key-file'],
    '--nats-port',
    '0',
  ]);
  expect(restored.code, restored.stderr).toBe(0);
  const node = await NodeProcess.start(options);
  expect([await audit(node), await historyOf(clientOf(node), streamId)]).toEqual([expected, history]);
  expect((await historyOf(clientOf(node, encrypted.readers[0].identity), encrypted.streamId)).data).toEqual([
    secret,
  ]);
  expect((await erase(node, streamId, 3)).code).toBe(0);
  await expect
    .poll(() => [2, 3, 4].map((index) => filesHolding([node.dataDir], contents[index]).length))
    .toEqual([0, 0, 1]);
});

test('an erasure waits for an archivist that is away, and is finished under load once it is back', async () => {
  const cluster = await Cluster.start(3, { ...ONE_LOG, servers: 3 });
  const [first, , away] = cluster.nodes;
  const client = clientOf(cluster.nodes.slice(0, 2));
  const { streamId, contents } = await streamWith(client, 'away', 3);
  await erase(first, streamId, 0);
  await away.kill();
  const waiting = await erase(first, streamId, 1);
  expect([waiting.code, waiting.json, waiting.stderr]).toMatchObject([
    1,
    { purged: false, pending: [{ overlay: away.overlay, live: false }] },
    expect.stringContaining('still in NATS'),
  ]);
  expect((await historyOf(client, streamId)).data).toEqual([contents[2]]);
  expect(filesHolding([away.dataDir], contents[1])).toHaveLength(1);

  const published = [];
  let isOver = false;
  const writer = await encryptedStream(cluster.nodes.slice(0, 2), 'load');
  const load = (async () => {
    while (!isOver) published.push((await writer.publish(published.length))[0].position);
  })();
  await away.start();
  // The Raft logs of the three servers are out of reach.
  const left = () => filesHolding(foldersOf(cluster), contents[1]).filter((path) => !path.includes('$SYS'));
  await expect.poll(left, SLOW).toEqual([]);
  expect((await erase(first, streamId, 2)).json).toMatchObject({
    purged: true,
    outOfReach: expect.arrayContaining([expect.stringContaining('Raft')]),
  });
  isOver = true;
  await load;
  expect((await historyOf(writer.readers[0], writer.streamId)).data).toEqual(published);

  // A stream that was emptied keeps its place through a restart of every server.
  await erase(first, writer.streamId, 0);
  for (const server of cluster.nats.servers) await server.kill();
  await Promise.all(cluster.nats.servers.map((server) => server.start()));
  expect(await writer.publish('after')).toEqual([{ position: published.length }]);
  await cluster.settled();
  expect((await away.audit()).findings).toEqual([]);
});

test('a member that blanks a message without an erasure is named', async () => {
  const cluster = await Cluster.start(3, ONE_LOG);
  const [honest, rogue] = cluster.nodes;
  const { streamId } = await streamWith(clientOf(honest), 'blanked', 3);
  await erase(honest, streamId, 0);
  const key = await readKeyFile(join(rogue.dataDir, 'keys', 'node.key'));
  let original;
  async function blankWith(signer, erasedAt) {
    await rogue.stop();
    const archive = new LogArchive(await Freezer.open(join(rogue.dataDir, 'archive')));
    original ??= (await collect(archive.read('messages-0', 0, 1)))[0];
    const bytes = withEvents(original.bytes, (event, index) => {
      if (index !== 1) return event;
      const [hash, remains] = [leafHash(event), erasingMessages.remainsOf(event)];
      return encodeBlank(
        { hash, erasedAt, signature: signBlank(digestOfBlank(hash, remains), erasedAt, signer) },
        remains,
      );
    });
    await archive.replace('messages-0', [{ ...original, bytes }]);
    await rogue.start();
    return (await rogue.audit()).findings;
  }
  for (const erasedAt of [1, 99])
    expect(await blankWith(key, erasedAt)).toEqual([
      {
        log: 'messages-0',
        index: 0,
        signer: hex0x(key.address),
        problem: expect.stringContaining(`Member ${rogue.overlay} has blanked`),
      },
    ]);
  expect((await honest.audit()).findings).toEqual([]);
  const stranger = await readKeyFile(fileWith('11'.repeat(32)));
  expect((await blankWith(stranger, 1))[0].problem).toContain('The events are not those that');
});

test('the commands do it all, and the Python verifier agrees with their receipts', async () => {
  const [node, python] = await Promise.all([NodeProcess.start(ONE_LOG), installPythonVerifier()]);
  const folder = scratchFolder();
  const at = (name) => join(folder, name);
  const run = async (...args) => {
    const result = await node.skep(...args);
    expect(result.code, result.stderr).toBe(0);
    return result.stdout.trim();
  };
  const [publisher, reader] = ['publisher', 'reader'].map((name) => ['--key-file', at(name)]);
  for (const [, path] of [publisher, reader]) await skep(['identity', 'generate', '-o', path]);
  const idOf = ([, path]) => JSON.parse(readFileSync(path, 'utf8')).publicKey;
  const genesis = (await node.status()).genesis;

  for (const scheme of ['skep', 'streamr']) {
    const id = await run(
      'stream',
      'create',
      scheme,
      '--encrypted',
      '--retain',
      '30d',
      '--signatures',
      scheme,
    );
    await run('stream', 'grant', id, 'publish', idOf(publisher));
    await run('publish', id, '--file', fileWith('1\n2\n'), ...publisher);
    await run('stream', 'grant', id, 'subscribe', idOf(reader));
    await run('stream', 'join', id, ...reader);
    await run('publish', id, '{"n":3.0}', '--readers', idOf(reader), ...publisher);
    const read = (...more) => node.skep('subscribe', id, '--from', '0', '--no-live', ...reader, ...more);
    expect(await read('--data')).toMatchObject({
      code: 1,
      stdout: '{"n":3.0}\n',
      stderr: expect.stringContaining('Cannot read positions 0 to 1 of partition 0.'),
    });
    await run('stream', 'share-keys', id, ...publisher);
    const { stdout: lines } = await read();
    // Decrypted lines go back as they were signed.
    expect((await node.skep('publish', id, '--signed', '--file', fileWith(lines))).stderr).toContain(
      '3 were there already',
    );
    expect(JSON.parse(await run('stream', 'show', id, '--json'))).toMatchObject({
      encrypted: true,
      retainMs: 30 * 86_400_000,
      readers: [{ user: idOf(reader), encryptionType: 'ML_KEM', maySubscribe: true }],
    });

    await run('receipt', '--stream', id, '--position', '2', '-o', at('message.json'));
    const key = await run('stream', 'key', id, '--position', '2', ...reader);
    writeFileSync(at('key'), `\ufeff${key.toUpperCase()}\r\n`);
    const { json: erased } = await erase(node, id, 1, '--receipt', at('erasure.json'));
    expect([erased.receipt, await read('--data')]).toMatchObject([
      at('erasure.json'),
      {
        code: 0,
        stdout: '1\n{"n":3.0}\n',
        stderr: expect.stringContaining('Erased: position 1 of partition 0'),
      },
    ]);
    for (const [receipt, ours, theirs, shown] of [
      ['message.json', [], [], { encryption: { plaintext: null } }],
      [
        'message.json',
        ['--group-key-file', at('key')],
        ['--group-key', key],
        { encryption: { plaintext: btoa('{"n":3.0}') } },
      ],
      ['erasure.json', [], [], { kind: 'erasure', messages: { streamId: id, from: 1, to: 2, byAge: false } }],
    ]) {
      const given = [at(receipt), '--genesis', genesis];
      expect([
        (await skep(['verify', ...given, ...ours, '--json'])).json,
        await python(...given, ...theirs),
      ]).toMatchObject([shown, shown]);
    }
  }
});
