import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { fileWith } from '../../harness/cluster.js';
import { skep } from '../../harness/node.js';
import { collect, slices } from '../../src/base/collections.ts';
import { readJson, syntaxErrorIn } from '../../src/base/text/json-reader.ts';
import { parseJson } from '../../src/base/text/json-shape.ts';
import { readTokenFile } from '../../src/base/text/user-files.ts';
import { checkingForm } from '../../src/cli/messages/input-form.ts';
import { inputLines } from '../../src/cli/messages/input-lines.ts';
import { readCheckpointFile } from '../../src/cli/trust-flags.ts';
import { loadConfig } from '../../src/node/config/config.ts';
import { readAllocation } from '../../src/node/config/genesis-file.ts';
import { readIdentityFile } from '../../src/node/config/key-files.ts';

const [SECRET, ADDRESS] = ['1f'.repeat(32), `0x${'ab'.repeat(20)}`];
const NO_BREAK = 'a no-break space (U+00A0)';

const READERS = {
  configuration: (config) => loadConfig({ config }, {}),
  genesis: (path) => readAllocation(path, Buffer.alloc(20)),
  key: readIdentityFile,
  token: readTokenFile,
  checkpoint: readCheckpointFile,
};
const checkpoint = (signature) => `skep/${SECRET}/ledger\n5\n${'A'.repeat(43)}=\n\n${signature} AAAAAAAA\n`;

test.each([
  [
    'configuration',
    'cluster: a\ncache-capacity:\u00a0250000\nreplicas: 2',
    `${NO_BREAK} at line 2, column 16`,
  ],
  ['configuration', '#\u00a0fine\nreplicas:\u00a02', `${NO_BREAK} at line 2, column 10`],
  ['configuration', 'cluster: a\nreplicas\u200b: 2', 'a zero-width space (U+200B) at line 2, column 9'],
  [
    'configuration',
    '\nreplicas: “2”',
    'line 2: "“2”" is not valid, since it has a typographic quotation mark',
  ],
  ['configuration', 'data-dir: /srv/skep\u00a0', `line 1 that has ${NO_BREAK}`],
  ['configuration', 'data-dir: /srv\u00a0# data', `line 1 that has ${NO_BREAK}`],
  ['configuration', 'data-dir: ~', 'stands for "nothing"'],
  ['configuration', 'data-dir: $HOME/skep', 'starts with a variable'],
  ['configuration', 'data-dir: !env HOME', 'Unresolved tag: !env at line 1'],
  ['configuration', 'replicas: 1\n---\nreplicas: 2', 'A second document begins at line 2'],
  [
    'configuration',
    Buffer.from('a: \xef\xbf\xbd\ncluster: \xe4', 'latin1'),
    'the byte 0xE4 at line 2, column 10',
  ],
  ['genesis', `balances:\n\u00a0\u00a0${ADDRESS}: 1`, `${NO_BREAK} at line 2, column 1`],
  [
    'genesis',
    `balances:\n  ${ADDRESS}: 1.500`,
    'line 2: The amount "1.500" can be read two ways. Write 1500 or 1.5.',
  ],
  ['genesis', `minters:\n  - ${ADDRESS}\n  - 0x12`, 'On line 3: Invalid address'],
  ['key', `\n{\n"privateKey": "${SECRET}",\n}`, 'line 3, column 81, a trailing comma'],
  ['key', `{\n“privateKey”: "${SECRET}"}`, 'line 2, column 1, a typographic quotation mark (U+201C)'],
  ['key', `{"privateKey": "${SECRET}",\n"privateKey": "${'2e'.repeat(32)}"}`, '"privateKey" is given twice'],
  ['key', `{"keytype": "ECDSA_SECP256R1", "privateKey": "${SECRET}"}`, 'Spell it "keyType"'],
  ['key', `{\n"privateKey": "O${SECRET.slice(1)}"}`, '"O" at line 2, column 16'],
  ['key', `{"privateKey": "${SECRET.slice(2)}"}`, 'compare the key with your backup'],
  ['key', `${SECRET.slice(0, 40)}\n${SECRET.slice(40)}`, 'a line break (U+000A) at line 1, column 41'],
  ['key', `${SECRET}\u200b`, 'a zero-width space (U+200B) at line 1, column 65'],
  ['key', SECRET.slice(1), 'has 63 digits'],
  ['token', `\n${SECRET}\u00a0x`, `${NO_BREAK} at line 2, column 65`],
  ['checkpoint', checkpoint('- name'), '"-" at line 5, column 1'],
  ['checkpoint', checkpoint('—\u00a0name'), `${NO_BREAK} at line 5, column 2`],
])(
  'mistake %# in a %s file is named, with no secret and no advice to make a new one',
  async (kind, content, cause) => {
    const { message } = await READERS[kind](fileWith(content)).catch((refusal) => refusal);
    expect(message).toContain(cause);
    expect(message).not.toMatch(/1f1f1f|generate|openssl/);
  },
);

test('quotes settle what a value means, and a founded cluster has settled its amounts', async () => {
  const config = await READERS.configuration(
    fileWith('data-dir: "/srv/skep\u00a0"\ncluster: "null"\nreplicas: 2\u00a0'),
  );
  expect(config).toMatchObject({
    dataDir: expect.stringMatching(/skep\u00a0$/),
    cluster: 'null',
    replicas: 2,
  });
  const { balances } = await readAllocation(
    fileWith(`balances: {${ADDRESS}: 1.500}`),
    Buffer.alloc(20),
    true,
  );
  expect(balances[1].amount).toBe(15n * 10n ** 17n);
});

test('a password that fails is not shown, but what is invisible in it is', async () => {
  const crypto = {
    cipher: 'aes-128-ctr',
    ciphertext: SECRET,
    kdf: 'pbkdf2',
    kdfparams: { c: 1, salt: '00' },
    mac: SECRET,
  };
  const reading = readIdentityFile(fileWith(JSON.stringify({ version: 3, crypto })), fileWith('hunter2 \n'));
  const { message } = await reading.catch((refusal) => refusal);
  expect(message).toMatch(/password is wrong.*a space \(U\+0020\) in line 1 of the password file/);
  expect(message).not.toContain('hunter2');
});

test('a receipt and a proof get the character and the line', async () => {
  const results = await Promise.all([
    skep(['verify', fileWith('{\n\u00a0"skepReceipt": 1}'), '--genesis', SECRET]),
    skep(['state', 'verify', fileWith(`{\n"address": "${ADDRESS}\u200b"}`), '--root', SECRET]),
  ]);
  expect(results).toMatchObject([
    { code: 1, stderr: expect.stringContaining(`line 2, column 1, ${NO_BREAK}`) },
    { code: 1, stderr: expect.stringContaining('a zero-width space (U+200B) at line 2, column 55') },
  ]);
});

describe('the JSON reader', () => {
  const json = fc.jsonValue({ stringUnit: 'binary' });

  test('reads what JSON.parse reads, and keeps the source of a value', () => {
    fc.assert(
      fc.property(json, fc.nat(2), (value, indent) => {
        const text = JSON.stringify(value, null, indent);
        expect([readJson(text), parseJson(Buffer.from(text), 'It')]).toEqual([
          JSON.parse(text),
          JSON.parse(text),
        ]);
        expect(readJson(`[0, ${text} ]`, (path) => path[0] === 1)[1].text).toBe(text);
      }),
    );
  });

  test('refuses just what JSON.parse refuses', () => {
    const inserted = fc.constantFrom('', ...'{}[]",:\\0-+.eu \n\t\u00a0');
    fc.assert(
      fc.property(json, fc.nat(), fc.nat(1), inserted, (value, place, removed, character) => {
        const whole = JSON.stringify(value);
        const offset = place % whole.length;
        const text = whole.slice(0, offset) + character + whole.slice(offset + removed);
        if (syntaxErrorIn(text)) expect(() => JSON.parse(text)).toThrow(SyntaxError);
        else expect(() => JSON.parse(text)).not.toThrow();
      }),
      { numRuns: 2000 },
    );
  });
});

describe('input for publish', () => {
  const piecesOf = (bytes, size) => [...slices([...bytes], size)].map((piece) => Buffer.from(piece));
  const read = async (bytes, size, form) =>
    (await collect(checkingForm(inputLines(piecesOf(bytes, size), form), form, { isTyped: false }))).flat();

  test('keeps each line of text whole, in every encoding and however it is cut up', async () => {
    const line = fc.string({ unit: 'binary' }).filter((text) => !/[\n\0]|\r$/.test(text));
    const encoders = [
      (text) => Buffer.from(text),
      (text) => Buffer.from(text, 'utf16le'),
      (text) => Buffer.from(text, 'utf16le').swap16(),
    ];
    const form = [
      fc.constantFrom('\n', '\r\n'),
      fc.constantFrom(...encoders),
      fc.integer({ min: 1, max: 9 }),
    ];
    await fc.assert(
      fc.asyncProperty(fc.array(line), ...form, async (lines, end, encode, size) => {
        const bytes = encode(`\ufeff${lines.map((text) => text + end).join('')}`);
        expect((await read(bytes, size, 'text')).map(({ text }) => text)).toEqual(lines);
      }),
    );
  });

  test('has lines that end in a carriage return only if it has no line feed', async () => {
    const textsOf = async (input) => (await read(Buffer.from(input), 2, 'text')).map(({ text }) => text);
    expect([await textsOf('a\rb\r'), await textsOf('a\rb\n')]).toEqual([['a', 'b'], ['a\rb']]);
  });

  test('is refused if it is pretty-printed, however slowly it comes', async () => {
    const spread = fc
      .jsonValue()
      .map((value) => JSON.stringify(value, null, 1))
      .filter((text) => text.includes('\n'));
    await fc.assert(
      fc.asyncProperty(spread, fc.integer({ min: 1, max: 9 }), async (text, size) => {
        await expect(read(Buffer.from(text), size, 'json')).rejects.toThrow('spans several lines');
      }),
    );
  });

  test.each(['a heading\n{"n":1}\n{"n":2}', '{"n":\n{"n":1}\n{"n":2}', '{"n":1}\nnoise\nnoise'])(
    'stays JSON lines if some of them are damaged: %j',
    async (text) => {
      expect(await read(Buffer.from(text), 1, 'json')).toHaveLength(3);
    },
  );
});
