import { connect } from 'nats';
import { beforeAll, describe, expect, test } from 'vitest';
import { onCleanup } from '../../harness/cleanup.js';
import { Cluster, fileWith, keyFile } from '../../harness/cluster.js';
import { SKEP } from '../../harness/node.js';
import { Child, until } from '../../harness/processes.js';
import { generateIdentity } from '../../src/client/index.ts';
import { clientOf } from '../support/messages.js';
import { inShell, withInput } from '../support/shell.js';

let node;
let natsUrl;
let streams;
let streamCount = 0;

beforeAll(async () => {
  const cluster = await Cluster.start(1);
  [node, natsUrl] = [cluster.nodes[0], cluster.nats.url];
  ({ streams } = clientOf([node]));
});

const newStream = () => streams.create(`stream-${streamCount++}`);
const post = (path, body) => node.call(path, { method: 'POST', body });
const publish = (stream, input, ...flags) =>
  withInput(input, ['publish', stream, '--api', node.api, ...flags]);
const latin1 = (text) => Buffer.from(text, 'latin1');
const numbered = (count) => Array.from({ length: count }, (_, index) => `{"n":${index}}`);

/** The signed bytes of all messages, as text. */
async function contentsOf(stream) {
  const contents = [];
  for (;;) {
    const { messages } = await node.json(`/skep/messages?stream=${stream}&from=${contents.length}`);
    if (messages.length === 0) return contents;
    contents.push(...messages.map(({ content }) => Buffer.from(content, 'base64').toString()));
  }
}

describe('what is signed', () => {
  const FRAGILE = [
    '{"id":9007199254740993}',
    '1e400',
    '-0',
    '1.10',
    '{"a":1, "a":2}',
    '"\\ud800"',
    '"\ufffd"',
    'null',
  ];
  const messagesFor = (stream) => `[${FRAGILE.map((data) => `{"data": ${data} ,"streamId":"${stream}"}`)}]`;

  test('is the JSON that was written, over HTTP, NATS and the command, and subscribe prints it so', async () => {
    const [overHttp, overNats, byCommand] = [await newStream(), await newStream(), await newStream()];
    await post('/skep/wallet/messages', messagesFor(overHttp));
    const connection = await connect({ servers: natsUrl });
    onCleanup(() => connection.close());
    await connection.request('skep.main.publisher.any.publish', `{"messages":${messagesFor(overNats)}}`, {
      timeout: 60_000,
    });
    await publish(byCommand, FRAGILE.join('\n'));
    for (const stream of [overHttp, overNats, byCommand]) expect(await contentsOf(stream)).toEqual(FRAGILE);
    const { stdout } = await node.skep('subscribe', overHttp, '--from', '0', '--no-live', '--data');
    expect(stdout).toBe(`${FRAGILE.join('\n')}\n`);
  });

  test('is never a request that had to be altered to be read', async () => {
    const stream = await newStream();
    const create = (members) =>
      `{"type":"CreateStream","partitions":1,"signatures":"skep","quantumResistant":false,"description":"",${members}}`;
    const refusals = [
      ['/skep/wallet/messages', latin1(`[{"streamId":"${stream}","data":"caf\xe9"}]`), 'the byte 0xE9'],
      ['/skep/wallet/messages', `[{"streamId":"${stream}","data":1,"data":2}]`, '"data" is given twice'],
      ['/skep/wallet/commands', latin1(create('"name":"caf\xe9"')), 'the byte 0xE9'],
      ['/skep/wallet/commands', create('"name":"\\ud800"'), 'half of a surrogate pair'],
      ['/skep/wallet/commands', create('"name":"a","name":"b"'), '"name" is given twice'],
    ];
    for (const [path, body, cause] of refusals)
      expect((await post(path, body)).json).toMatchObject({
        code: 400,
        message: expect.stringContaining(cause),
      });
    const both = await post('/skep/wallet/messages', `[{"streamId":"${stream}","data":1,"content":"AA=="}]`);
    expect(both.json).toMatchObject([{ status: 'refused', reason: 'malformed' }]);
    for (const data of [{ celsius: Number.NaN }, [new Map([[1, 2]])], 1n])
      await expect(streams.publish(stream, data)).rejects.toMatchObject({ reason: 'malformed' });
    expect(await contentsOf(stream)).toEqual([]);
  });

  test.skipIf(process.platform !== 'linux')('is an argument only if that is UTF-8', async () => {
    const stream = await newStream();
    const publishing = (octal) =>
      inShell(`skep publish "$@" "$(printf '"${octal}"')"`, [stream, '--api', node.api]);
    expect(await publishing('\\351')).toMatchObject({
      code: 2,
      stderr: expect.stringContaining('is not UTF-8'),
    });
    expect((await publishing('\\357\\277\\275')).code).toBe(0);
    expect(await contentsOf(stream)).toEqual(['"\ufffd"']);
  });
});

describe('publish', () => {
  test.each([
    ['pretty-printed JSON', JSON.stringify({ tags: ['a', 'b'], n: 1 }, null, 2), /pretty-printed.*jq -c \./],
    ['an array', JSON.stringify([{ n: 1 }, 2], null, 2), /JSON array.*jq -c '\.\[\]'/],
    ['a log', `2026\n${'10.0.0.1 - - "GET / HTTP/1.1" 200\n'.repeat(20_000)}`, /line 2 .*--text/],
  ])('refuses %s in one message, and sends none of it', async (_, input, message) => {
    const stream = await newStream();
    const { code, stderr } = await publish(stream, input);
    expect([code, stderr.split('\n')]).toEqual([1, [expect.stringMatching(message), '']]);
    expect(await contentsOf(stream)).toEqual([]);
  });

  test('checks all of a file before it sends any', async () => {
    const stream = await newStream();
    const sound = `${numbered(20_000).join('\n')}\n`;
    const pretty = await node.skep('publish', stream, '--file', fileWith(`${sound}{"tags": ["a",\n"b"\n]}`));
    expect(pretty.stderr).toMatch(/Line 20001 begins pretty-printed JSON.*Nothing was published/);
    const legacy = await node.skep(
      'publish',
      stream,
      '--text',
      '--file',
      fileWith(latin1(`${sound}caf\xe9\n`)),
    );
    expect(legacy.stderr).toMatch(/line 20001: .*UTF-8.*Nothing was published/);
    expect([pretty.code, legacy.code, await contentsOf(stream)]).toEqual([1, 1, []]);
  });

  test('--text makes one message of each line, exactly as it is', async () => {
    const [stream, lines] = [await newStream(), ['  indented\t', '', '42', '"é🐝\ufffd\\', 'last']];
    const input = Buffer.from(`\ufeff${lines.join('\r\n')}`, 'utf16le');
    expect(await publish(stream, input, '--text')).toMatchObject({
      code: 0,
      stderr: 'Published 5 messages.\n',
    });
    expect((await contentsOf(stream)).map((content) => JSON.parse(content))).toEqual(lines);
  });

  test.skipIf(process.platform === 'win32')('does not take a folder for empty input', async () => {
    const result = await inShell('skep publish "$@" < .', [await newStream(), '--api', node.api]);
    expect(result).toMatchObject({ code: 1, stderr: expect.stringContaining('it is a folder') });
  });

  test('says once that the key may not publish', async () => {
    const { code, stderr } = await publish(
      await newStream(),
      numbered(600).join('\n'),
      '--key-file',
      keyFile(),
    );
    expect([code, stderr.split('\n')]).toEqual([
      1,
      [expect.stringMatching(/publish.*Nothing was published/), ''],
    ]);
  });

  test.skipIf(process.platform === 'win32').each(['SIGINT', 'SIGTERM'])(
    'says after %s where to resume, and resuming there gives each line once',
    async (signal) => {
      const [stream, lines] = [await newStream(), numbered(700)];
      const child = new Child(process.execPath, [SKEP, 'publish', stream, '--api', node.api]);
      child.process.stdin.on('error', () => {}).write(`${lines.slice(0, 600).join('\n')}\n`);
      await until(async () => (await contentsOf(stream)).length > 0);
      expect(await child.kill(signal)).toBe(130);
      const [, line] = /--from-line (\d+)\.\n$/.exec(child.stderr);
      expect((await publish(stream, lines.join('\n'), '--from-line', line)).code).toBe(0);
      expect(await contentsOf(stream)).toEqual(lines);
    },
  );
});

describe('an id as a table printed it', () => {
  test('names the same batch, file, account and stream in other commands', async () => {
    const [batch, stream] = [await node.buyBatch(), await newStream()];
    const reference = await node.upload(batch, 'printed short');
    const { stdout } = await node.skep('events');
    const [, batchId, file] = /UploadCompleted batchId=(\S+) reference=(\S+)/.exec(stdout);
    const [, streamId] = new RegExp(`streamId=(\\S+/${stream.split('/')[1]}) `).exec(stdout);
    const [owner] = streamId.split('/');
    expect([batchId, file, owner]).toEqual(Array(3).fill(expect.stringMatching(/^(0x)?[0-9a-f]{12}…$/)));

    const results = await Promise.all([
      node.skep('batch', 'topup', batchId, '--duration', '1d', '--json'),
      node.skep('explain', file.slice(0, 12).toUpperCase(), '--json'),
      node.skep('token', 'balance', owner, '--json'),
      node.skep('stream', 'show', streamId, '--json'),
    ]);
    expect(results.map(({ json }) => json)).toMatchObject([
      { batchID: batch },
      { reference },
      { address: stream.split('/')[0] },
      { streamId: stream },
    ]);
    expect((await node.skep('get', file)).stdout).toBe('printed short');
  });

  test('names the same user in a revocation', async () => {
    const [stream, { userId }] = [await newStream(), generateIdentity()];
    await streams.grant(stream, 'publish', userId);
    const { stdout } = await node.skep('events', '--account', userId);
    const [, printed] = /user=(\S+…)/.exec(stdout);
    const { json } = await node.skep('stream', 'revoke', stream, 'publish', printed, '--json');
    expect(json.user).toBe(userId);
  });

  test('is refused if it fits two, or none', async () => {
    const [one, other] = ['1', '2'].map((digit) => `0x${'ab'.repeat(6)}${digit.repeat(28)}`);
    for (const account of [one, other]) await clientOf([node]).token.transfer(account, 1n);
    expect(await node.skep('token', 'transfer', `${one.slice(0, 14)}…`, '1')).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(`More than one account .*${one.slice(2)} and ${other.slice(2)}`),
    });
    expect(await node.skep('batch', 'show', 'cd'.repeat(6))).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('No batch in the history starts with'),
    });
  });
});
