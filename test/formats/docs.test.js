import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { verifyReceipt } from '../../dist/client/index.js';
import { decode, decodeJson } from '../../dist/codec/codec.js';
import { writeRlp } from '../../dist/codec/rlp.js';
import { ledgerEvent } from '../../dist/events/ledger.js';
import { nodeEvent } from '../../dist/events/localstore.js';
import { messageEvent } from '../../dist/events/messages.js';
import { stampEvent } from '../../dist/events/stamps.js';
import { vaultEvent } from '../../dist/events/vaults.js';

const page = readFileSync('docs/formats.md', 'utf8');
const shown = (label) => new RegExp(`^${label} +([0-9a-f]+)$`, 'm').exec(page)[1];

test('the page on formats has every event with its fields in order, under a tag of its log', () => {
  for (const union of [ledgerEvent, stampEvent, messageEvent, nodeEvent, vaultEvent]) {
    for (const type of union.types) {
      const [, tag, fields] = new RegExp(`^\\| (\\d+) \\| \`${type}\` \\| (.*)`, 'm').exec(page);
      const names = [...fields.matchAll(/`(\w+)[^`]*`/g)].map(([, name]) => name);
      // The codecs name their fields when they refuse something.
      expect(() => decodeJson(union, { type, other: 0 }, type)).toThrow(
        new RegExp(`it takes ${names.join(', ')}\\b(?!,)`),
      );
      expect(() => decode(union, writeRlp([Number(tag)]), type)).toThrow(`${type}.${names[0]}`);
    }
  }
});

test('its worked example is a receipt that holds', async () => {
  const text = readFileSync('examples/receipt/hello.receipt.json', 'utf8');
  const verify = (content) => verifyReceipt(text, { genesis: shown('genesis hash'), content });
  expect([
    await verify(readFileSync('examples/receipt/hello.txt')),
    await verify(Buffer.from('Skep')),
  ]).toMatchObject([{ reference: shown('reference'), range: null }, { range: { start: 7, end: 11 } }]);
});
