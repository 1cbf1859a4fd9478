import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { SYNCER } from '../../src/cluster/protocol/sync.ts';
import { nodeEvent } from '../../src/events/localstore.ts';
import { EVENT_TYPES, kindOf, logNamesOf } from '../../src/projections/log-kinds.ts';
import { registerSpaces } from '../../src/storage/keys.ts';

test('version 1 has these logs, and each name leads back to its kind', () => {
  const cluster = { stampShards: 2, messageShards: 1 };
  const names = logNamesOf({ cluster, rulesVersion: 1 }, [{ overlay: Buffer.alloc(32, 0xab) }]);
  expect(names.map((name) => [name, kindOf(name).name])).toEqual([
    ['ledger', 'ledger'],
    ['stamps-0', 'stamps'],
    ['stamps-1', 'stamps'],
    ['messages-0', 'messages'],
    [`node-${'ab'.repeat(32)}`, 'node'],
  ]);
  const others = ['', 'ledger-0', 'ledgers', 'stamps', 'stamps-01', 'stamps-1000', 'node-AB', 'constructor'];
  expect(others.filter(kindOf)).toEqual([]);
});

test('no two events share a name, and no two indexes a key space', () => {
  expect(new Set(EVENT_TYPES).size).toBe(EVENT_TYPES.length);
  expect(() => registerSpaces({ newcomer: 0x31 })).toThrow('retrieval and newcomer share');
});

test('JSON keeps the released names of stamp references and stamped chunks', () => {
  const json = { type: 'HoldsDisplaced', holds: [] };
  expect(nodeEvent.toJson(nodeEvent.fromJson(json))).toEqual(json);
  expect(SYNCER.deliver.reply.toJson({ stampedRuns: [] })).toEqual({ parcels: [] });
  expect(() => SYNCER.deliver.request.fromJson({ stampRefs: [] })).toThrow('it takes holds');
});

test('no projection makes a refusal of its own', () => {
  const files = readdirSync('src/projections', { recursive: true }).filter((name) => name.endsWith('.ts'));
  const refusing = files.filter((name) =>
    /new Refusal|ruleBroken|reverted\(/.test(readFileSync(join('src/projections', name), 'utf8')),
  );
  expect([files.length > 30, refusing]).toEqual([true, []]);
});
