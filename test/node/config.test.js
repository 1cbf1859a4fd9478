import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { fileWith } from '../../harness/cluster.js';
import { readTokenFile } from '../../src/base/text/user-files.ts';
import { SigningKey } from '../../src/formats/keys/identity.ts';
import { loadConfig } from '../../src/node/config/config.ts';
import { readAllocation } from '../../src/node/config/genesis-file.ts';
import { readKeyFile } from '../../src/node/config/key-files.ts';
import { hex, seededBytes } from '../support/data.js';

const utf16 = (text) => Buffer.from(text, 'utf16le');

describe.each([
  ['plain', (text) => text],
  ['with a byte-order mark', (text) => `\ufeff${text}`],
  ['with CRLF', (text) => text.replaceAll('\n', '\r\n')],
  ['in UTF-16', (text) => utf16(`\ufeff${text}`)],
  ['in big-endian UTF-16', (text) => utf16(`\ufeff${text}`).swap16()],
  ['in UTF-16 without a mark', utf16],
])('a file saved %s', (_, save) => {
  test('configures a node', async () => {
    const path = fileWith(
      save(
        `data-dir: dätä\nadmin: 0x${'00'.repeat(19)}1F\ncache_capacity: 1_000\nnatsUrl:\n  - a\n  - nats://u:p%40@b:1\n`,
      ),
    );
    expect(await loadConfig({ config: path }, {})).toMatchObject({
      dataDir: join(dirname(path), 'dätä'),
      admin: Buffer.concat([Buffer.alloc(19), Buffer.of(31)]),
      cacheCapacity: 1000,
      natsUrl: [{ url: 'nats://a:4222' }, { url: 'nats://b:1', user: 'u', password: 'p@' }],
    });
  });

  test('allocates tokens at genesis, in YAML or JSON, without a float', async () => {
    const [wallet, holder] = [seededBytes(20, 'wallet'), Buffer.alloc(20, 0x1e)];
    const amount = '123456789012345678.000000000000000001';
    const texts = [
      `balances:\n  0x${hex(holder)}: ${amount}\nminters: [${hex(holder).toUpperCase()}]\n`,
      `{"balances": {"0x${hex(holder)}": ${amount}},\n"minters": ["${hex(holder)}"]}`,
    ];
    for (const text of texts) {
      const { balances, minters } = await readAllocation(fileWith(save(text)), wallet);
      expect(balances).toContainEqual({ account: holder, amount: 123456789012345678000000000000000001n });
      expect([balances.length, minters]).toEqual([2, [holder]]);
    }
  });

  test('holds a key or a token', async () => {
    const secret = seededBytes(32, 1);
    for (const text of [hex(secret), `0x${hex(secret).toUpperCase()}\n`]) {
      expect((await readKeyFile(fileWith(save(text)))).address).toEqual(new SigningKey(secret).address);
    }
    expect(await readTokenFile(fileWith(save('sixteen-letters!\n')))).toBe('sixteen-letters!');
  });
});

test('the defaults are those of the manual', async () => {
  expect(await loadConfig({}, {})).toMatchObject({
    apiAddr: { host: '127.0.0.1', port: 1633 },
    cacheCapacity: 5_000_000,
    natsUrl: undefined,
  });
});

test('a flag wins over a variable, and a variable over the file', async () => {
  const config = fileWith('replicas: 1\nblock-time: 1s\ncache-capacity: 1\n');
  const env = { SKEP_REPLICAS: '2', SKEP_BLOCK_TIME: '2s', NATS_URL: 'elsewhere' };
  expect(await loadConfig({ config, replicas: '3' }, env)).toMatchObject({
    replicas: 3,
    blockTime: 2000,
    cacheCapacity: 1,
    natsUrl: [{ url: 'nats://elsewhere:4222' }],
  });
});

test.each([
  [{ replicas: '0' }, {}, '--replicas: "0" is not valid: give a whole number from 1 to 16.'],
  [{}, { SKEP_BLOCK_TIME: '5' }, 'SKEP_BLOCK_TIME: "5" is not valid: give a duration'],
  [{ cluster: 'a.>' }, {}, 'letters, digits and hyphens'],
  [{ apiAddr: '1633' }, {}, 'a host and a port'],
  [{ apiAddr: '0.0.0.0:1633' }, {}, 'needs --api-token-file'],
  [{ natsUrl: 'a', natsPort: '1' }, {}, '--nats-port is for the embedded server'],
  [
    { natsUrl: 'http://user:secret@host' },
    {},
    /^--nats-url: Give URLs such as nats:\/\/host:4222, separated by commas.$/,
  ],
])('the options %j %j are refused', async (flags, env, message) => {
  await expect(loadConfig(flags, env)).rejects.toThrow(message);
});

test.each([
  ['replica: 3', 'unknown key "replica"'],
  ['replicas: [1, 2]', 'one plain value'],
  ['replicas: 1\nreplicas: 2', 'not valid YAML: Map keys must be unique at line 2'],
  ['just text', 'must hold lines such as'],
  ['replicas: many', 'replicas in the configuration file'],
  [`replicas: ${'['.repeat(20_000)}`, 'not valid YAML'],
  ['#'.repeat(70_000), 'larger than 64 KiB'],
  [Buffer.from('cluster: \xe4', 'latin1'), 'Save it as UTF-8'],
])('configuration file %# is refused', async (content, message) => {
  await expect(loadConfig({ config: fileWith(content) }, {})).rejects.toThrow(message);
});

test.each([
  ['abcd', 'has 2 bytes'],
  ['top secret', 'is not hexadecimal'],
  ['00'.repeat(32), 'is no secp256k1 key'],
])('the key %s is refused without being shown', async (content, message) => {
  const error = await readKeyFile(fileWith(content)).catch((refusal) => refusal);
  expect(error.message).toContain(message);
  expect(error.message).not.toContain(content);
});

test.each([
  ['alloc: {}', 'unknown key "alloc"'],
  ['balances: [1]', 'balances must hold lines'],
  ['balances: {0x12: 5}', 'Invalid address in balances "0x12"'],
  [`balances: {${'ab'.repeat(20)}: 1e3}`, 'Invalid amount "1e3"'],
  [`balances: {${'ab'.repeat(20)}: "1,5"}`, 'with a point'],
  [`balances: {${'ab'.repeat(20)}: 1, 0x${'AB'.repeat(20)}: 2}`, 'twice'],
  ['', 'It is empty'],
])('the genesis file %s is refused', async (content, message) => {
  await expect(readAllocation(fileWith(content), seededBytes(20, 1))).rejects.toThrow(message);
});
