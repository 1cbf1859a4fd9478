import { describe, expect, test } from 'vitest';
import { skep } from '../../harness/node.js';
import {
  parseDuration,
  parseSize,
  parseTime,
  parseTypedTime,
  wholeNumber,
} from '../../src/base/text/units.ts';
import { createProgram } from '../../src/cli/program.ts';

const [ADDRESS, HASH] = [`0x${'12'.repeat(20)}`, '34'.repeat(32)];

/** Its signal is aborted already, so a command that wrongly got past its checks reaches no node. */
function run(args) {
  const program = createProgram(args, AbortSignal.abort());
  const silence = (command) => [command.configureOutput({ writeErr() {} }), ...command.commands.map(silence)];
  silence(program);
  return program.parseAsync(args, { from: 'user' });
}

test.each([
  [['token', 'transfer', ADDRESS, '1', '--key-file', ''], '--key-file is empty'],
  [['checkpoint', '--since', ''], '--since is empty'],
  [['export', ''], '<dir> is empty'],
  [['batch', 'buy', '--label', '--mutable'], '--label needs a value, but "--mutable" follows it'],
  [['get', HASH, '-o', '--json'], '--output needs a value'],
  [['get', HASH, '--version'], "unknown option '--version'"],
  [['status', 'more'], 'too many arguments'],
  [['token', 'burn', '1', '--key-password-file', 'secret'], 'is the password of --key-file'],
  [['token', 'balance', ADDRESS, '--key-file', 'key'], 'not both'],
  [['checkpoint', 'one', '-o', 'other'], 'Name the file once'],
  [['receipt', HASH, '--partition', '1'], '--partition is for a message'],
  [['stream', 'update', 'name'], 'Say what to change'],
  [['stream', 'grant', 'name', 'publish', 'public', '--expires', '30'], 'A bare number counts milliseconds'],
  [['stream', 'grant', 'name', 'publish', 'public', '--expires', '2001-01-01'], 'has passed'],
  [['events', '--since', '1h', '--until', '2h'], '--since is later than --until'],
  [['audit', '--cluster', 'other'], 'Add --from-nats'],
  [['audit', '--archive', 'export', '--nats-url', 'elsewhere'], 'Leave it or --archive out'],
  [['publish', 'name', '--text', '--binary'], 'cannot be used with'],
  [['verify', 'receipt', '--genesis', HASH.slice(0, 12)], 'give 64 hexadecimal digits'],
])('skep %j is refused', async (args, message) => {
  await expect(run(args)).rejects.toThrow(message);
});

test('text may be empty or look like a flag, and the same value may be given twice', async () => {
  const args = ['batch', 'buy', '--label=--mutable', '--depth', '20', '--depth', '20'];
  const program = createProgram(args, AbortSignal.abort());
  const buy = program.commands
    .flatMap(({ commands }) => commands)
    .find((command) => command.name() === 'buy');
  buy.action(() => {});
  await program.parseAsync(args, { from: 'user' });
  expect(buy.opts()).toMatchObject({ label: '--mutable', depth: 20 });
  await expect(run(['batch', 'label', HASH, ''])).rejects.toMatchObject({ reason: 'no_answer' });
});

test('of an option that is given twice the last counts, with a warning', async () => {
  const args = ['identity', 'generate', '--key-type', 'ML_DSA_87', '--key-type', 'ECDSA_SECP256R1', '--json'];
  const { json, stderr } = await skep(args);
  expect([json.keyType, stderr]).toEqual([
    'ECDSA_SECP256R1',
    expect.stringContaining('--key-type is given twice'),
  ]);
});

test('a variable that has no effect gets a warning', async () => {
  const env = { SKEP_DATADIR: 'elsewhere', SKEP_NATS_URL: '', SKEP_REPLICAS: 'many' };
  const { code, stderr } = await skep(['start'], { env });
  expect([code, stderr.match(/^warning: .*/gm)]).toEqual([
    2,
    [
      'warning: The variable SKEP_DATADIR is not read. Use --data-dir.',
      'warning: The variable SKEP_NATS_URL is empty, so it counts as not set.',
    ],
  ]);
});

describe('a quantity', () => {
  const count = wholeNumber(0);

  test.each([
    ['1,000', count, 1000],
    ['010', count, 10],
    ['1m', parseDuration, 60_000],
    ['2 weeks', parseDuration, 14 * 86_400_000],
    ['1Y', parseDuration, 365 * 86_400_000],
    ['1.5GiB', parseSize, 1.5 * 2 ** 30],
    ['2024-02-29', parseTime, Date.UTC(2024, 1, 29)],
    ['2026-01-31T12:00:00.123456Z', parseTime, Date.UTC(2026, 0, 31, 12, 0, 0, 123)],
    ['2026-01-31 12:00 -0130', parseTime, Date.UTC(2026, 0, 31, 13, 30)],
    ['0', parseTypedTime, 0],
    ['1767225600000', parseTypedTime, Date.UTC(2026, 0, 1)],
  ])('%s is read', (text, parse, value) => {
    expect(parse(text)).toBe(value);
  });

  test.each([
    ...['1.000', '0,500', '1e3', '0x10', '-1', '9007199254740993', ''].map((text) => [
      text,
      count,
      'a whole number',
    ]),
    ['1\u202f000', count, 'a narrow no-break space (U+202F)'],
    ['1M', parseDuration, 'months in days'],
    ['6mo', parseDuration, 'months in days'],
    ['30', parseDuration, 'a duration'],
    ['1.500', parseSize, 'a size'],
    ['1G', parseSize, 'a size'],
    ['3M', parseTime, 'months in days'],
    ['2026-02-30', parseTime, 'no such day'],
    ['2026-01-31T25:00Z', parseTime, 'no such day or time'],
    ['1767225600', parseTypedTime, 'not seconds'],
    ['2026', parseTypedTime, 'a date such as'],
  ])('%s is refused', (text, parse, message) => {
    expect(() => parse(text)).toThrow(message);
  });

  test('of time needs a zone wherever local time is not UTC', async () => {
    const args = ['events', '--since', '2026-01-31T12:00', '--until', '2001-01-01'];
    const [inTokyo, inUtc] = await Promise.all(
      ['Asia/Tokyo', 'UTC'].map((TZ) => skep(args, { env: { TZ } })),
    );
    expect([inTokyo.stderr, inUtc.stderr]).toEqual([
      expect.stringContaining('has no time zone'),
      expect.stringContaining('--since is later than --until'),
    ]);
  });
});
