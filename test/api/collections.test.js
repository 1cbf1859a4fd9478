import { Bee } from '@ethersphere/bee-js';
import { beforeAll, expect, test } from 'vitest';
import { NodeProcess } from '../../harness/node.js';
import { collect } from '../../src/base/collections.ts';
import { member, multipartOf, part, paxHeader, tarOf } from '../support/archives.js';
import { clientOf, openSocket } from '../support/messages.js';

const MULTIPART = { 'content-type': 'multipart/form-data; boundary=b' };
const FAITHFUL = { 'skep-faithful': 'true' };
const symlink = (name, link) => member(name, '', { type: '2', link });

let node, batch;
beforeAll(async () => {
  node = await NodeProcess.start();
  batch = await node.buyBatch();
});

function post(body, headers = {}, path = '/bzz') {
  const usual = {
    'swarm-postage-batch-id': batch,
    'swarm-collection': 'true',
    'content-type': 'application/x-tar',
  };
  return node.call(path, { method: 'POST', body, headers: { ...usual, ...headers } });
}

async function contentsOf({ json }) {
  const { files } = clientOf(node);
  const entries = await collect(files.list(json.reference ?? expect.unreachable(json.message)));
  return Object.fromEntries(
    await Promise.all(entries.map(async ({ path, reference }) => [path, String(await files.get(reference))])),
  );
}

const [a, b] = [member('a', 'one'), member('b', 'two')];
const twice = 'the path "a" comes twice';
const both = '"a" is both a file and a folder';

test.each([
  ['one path twice', tarOf(a, member('a', 'other')), twice],
  ['one path twice, encrypted', tarOf(a, member('a', 'other')), twice, { 'swarm-encrypt': 'true' }],
  ...['./a', '/a', 'x/../a', './/a'].map((name) => [`${name} beside a`, tarOf(a, member(name, '2')), twice]),
  ['a PAX name that repeats a path', tarOf(a, paxHeader('path', 'a'), b), twice],
  ['a hard link over a file', tarOf(a, b, member('a', '', { type: '1', link: 'b' })), twice],
  ['a link over an empty file', tarOf(member('a'), symlink('a', 'b')), twice, FAITHFUL],
  ['a file before its folder', tarOf(a, member('a/b/c')), both],
  ['a file after its folder', tarOf(member('a/b/c'), a), both],
  ['a file beside an empty folder', tarOf(a, member('a/', '', { type: '5' })), both, FAITHFUL],
  ['a file under a link', tarOf(symlink('a', 'b'), member('a/c')), both, FAITHFUL],
  ['two archives in a row', Buffer.concat([tarOf(a), tarOf(b)]), 'concatenated'],
  ['a long name without its member', tarOf(a, paxHeader('path', 'lost')), 'extended header'],
  ['content under a folder name', tarOf(a, paxHeader('path', 'b/'), b), 'named like a folder'],
  ['a piece of a volume', tarOf(a, member('rest', 'x', { type: 'M' })), '"rest" has the tar type "M"'],
  ['a sparse file', tarOf(member('holes', '', { type: 'S' })), '"holes" is a sparse file'],
  ['a global name', tarOf(paxHeader('path', 'all', 'g'), a), 'global PAX header'],
  ['a zero byte in a name', tarOf(paxHeader('path', 'a\0b'), a), 'zero byte'],
  ['a size in hex', tarOf(paxHeader('size', '0x2'), a), 'impossible size'],
  ['a Latin-1 name', tarOf(member(Buffer.from('café', 'latin1'))), '"caf\\xe9" is not UTF-8'],
  [
    'an endless link',
    tarOf(paxHeader('linkpath', 'x'.repeat(5000)), symlink('l', '')),
    '"l" has more',
    FAITHFUL,
  ],
])('a tar with %s is refused, with the cause', async (_, body, cause, headers) => {
  expect((await post(body, headers)).json).toMatchObject({
    code: 400,
    message: expect.stringContaining(cause),
  });
});

test('an index or error document that was not sent is reported, and the files are stored', async () => {
  const { status, json } = await post(tarOf(a), {
    'swarm-index-document': 'index.html',
    'swarm-error-document': '404.html',
  });
  expect([status, json.leftOut.map(({ path }) => path)]).toEqual([201, ['index.html', '404.html']]);
});

const first = part('a', 'one');

test.each([
  ['one path twice', multipartOf(first, part('./a', 'other')), twice],
  ['a file beside its folder', multipartOf(first, part('a/b', '')), both],
  ['a part without a name', multipartOf(first, 'Content-Type: text/plain\r\n\r\nlost'), 'part 2 has no'],
  ['a part without headers', multipartOf(first, '\r\nlost'), 'part 2 has no'],
  ['headers that never end', multipartOf('Content-Disposition: form-data; name="x"', first), 'empty line'],
  ['a line break in a name', multipartOf(first, part('x\ny', 'lost')), 'malformed header'],
  ['a bare quote in a name', multipartOf(part('say "hi".txt', '')), 'malformed Content-Disposition'],
  ['a Latin-1 name', multipartOf(part('café', '')), '"caf\\xe9" is not UTF-8'],
  ['base64', multipartOf(part('a', 'b25l', 'Content-Transfer-Encoding: base64\r\n')), '"base64"'],
  [
    'two bodies in a row',
    Buffer.concat([multipartOf(first), multipartOf(part('b', ''))]),
    'after its closing',
  ],
  ['a BOM', Buffer.concat([Buffer.from('\ufeff'), multipartOf(first, part('b', ''))]), 'before its first'],
  ['its boundary in a file', multipartOf(part('a', 'one\r\n--bye'), part('b', '')), 'a line of its own'],
])('a multipart body with %s is refused, with the cause', async (_, body, cause) => {
  expect((await post(body, MULTIPART)).json).toMatchObject({
    code: 400,
    message: expect.stringContaining(cause),
  });
});

test('names that bee-js cuts to one are refused, and the message says why', async () => {
  const files = ['1', '2'].map((end) => new File([end], `${'蜂'.repeat(40)}${end}.txt`));
  await expect(new Bee(node.api).uploadFiles(batch, files)).rejects.toMatchObject({ status: 400 });
  const cut = '蜂'.repeat(33);
  expect((await post(tarOf(member(cut, '1'), member(cut, '2')))).json.message).toContain('bee-js');
});

test('the same content twice is one file, also when it is encrypted', async () => {
  for (const encrypt of ['false', 'true'])
    expect(await contentsOf(await post(tarOf(a, b, a), { 'swarm-encrypt': encrypt }))).toEqual({
      a: 'one',
      b: 'two',
    });
});

test('a file whose long name is cut at a slash in its header keeps its content', async () => {
  const path = `${'d'.repeat(99)}/file`;
  const body = tarOf(member('././@LongLink', path, { type: 'L' }), member(path, 'kept'));
  expect(await contentsOf(await post(body))).toEqual({ [path]: 'kept' });
});

test('the answer names the links and special files that are left out', async () => {
  const body = tarOf(
    a,
    symlink('link', 'a'),
    member('twin', '', { type: '1', link: 'link' }),
    member('pipe', '', { type: '6' }),
  );
  const [plain, faithful] = [await post(body), await post(body, FAITHFUL)];
  expect(plain.json.leftOut.map(({ path }) => path)).toEqual(['link', 'twin', 'pipe']);
  expect(faithful.json).toMatchObject({
    leftOut: [{ path: 'pipe', reason: 'it is a FIFO' }],
    leftOutCount: 1,
  });
  expect(String((await node.succeed(`/bzz/${faithful.json.reference}/twin`)).body)).toBe('one');
});

test('every form of part is stored, under its name and with its whole type', async () => {
  const answer = await post(
    multipartOf(
      part(
        Buffer.from('voilà').toString('latin1'),
        'utf-8',
        'Content-Type: text/plain; charset=iso-8859-1\r\n',
      ),
      'content-disposition: attachment; filename=plain.txt\r\n\r\nattached',
      `Content-Disposition: form-data; name=f;\r\n filename*=UTF-8''%E8%9C%82; filename="?"\r\n\r\nextended`,
      'Content-Disposition: form-data; name="empty"\r\n',
    ),
    MULTIPART,
  );
  expect(await contentsOf(answer)).toEqual({
    voilà: 'utf-8',
    'plain.txt': 'attached',
    蜂: 'extended',
    empty: '',
  });
  const { headers } = await node.succeed(`/bzz/${answer.json.reference}/voil%C3%A0`);
  expect(headers['content-type']).toBe('text/plain; charset=iso-8859-1');
});

test('an error document is found under the path that its file gets', async () => {
  const { json } = await post(tarOf(member('./a', 'lost')), { 'swarm-error-document': './a' });
  expect(String((await node.call(`/bzz/${json.reference}/missing`)).body)).toBe('lost');
});

test('a name or a body that would be stored in another sense is refused', async () => {
  const single = (name, headers) =>
    post('x', { 'swarm-collection': 'false', ...headers }, `/bzz?name=${name}`);
  expect((await single('caf%E9')).json).toMatchObject({
    code: 400,
    message: expect.stringContaining('UTF-8'),
  });
  expect(await contentsOf(await single('a%2541+b'))).toEqual({ 'a%41 b': 'x' });
  for (const headers of [{ 'content-range': 'bytes 0-0/9' }, { 'transfer-encoding': 'gzip, chunked' }])
    expect((await single('a', headers)).status).toBe(501);
  const stream = (name) =>
    openSocket(node, '/chunks/stream', { headers: { 'swarm-postage-batch-id': batch, [name]: 'true' } });
  await expect(stream('swarm-encrypt')).rejects.toThrow('400');
  await expect(stream('swarm-pin')).rejects.toThrow('501');
});
