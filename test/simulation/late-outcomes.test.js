import { expect, test } from 'vitest';
import { Refusal } from '../../dist/base/refusal.js';
import { plainTerms, VAULTS } from '../../dist/cluster/protocol/vaults.js';
import { spreadErasures } from '../../dist/node/erasure/spread.js';
import { Directory } from '../../dist/rules/ledger/vaults/directory.js';
import { reasonOf } from '../support/data.js';
import { files } from './contents.js';
import { actOnVaults, settleVaults } from './vault-actions.js';
import { founded, World } from './world.js';

// Orders of events that are too rare for the random runs.

const OBJECT = {
  key: 'record',
  versionId: null,
  bypassGovernance: false,
  ifMatch: null,
  evenIfAbsent: false,
};

async function storedObject() {
  const world = Object.assign(new World(0, founded), { hasVaults: true });
  for (const member of world.members) await member.start();
  const [member, other] = world.members;
  const { services } = member;
  await actOnVaults(world, services, member);
  await other.services.ledgerRunner.sync();
  const vault = await new Directory(services.ledger).vaultNamed('scratch');
  const [{ replicate }, pushes, file] = [services.replicator, [], files[4]];
  services.replicator.replicate = (stamped) => pushes.push(stamped) && replicate(stamped);
  await services.putObject(
    { vault, terms: plainTerms(OBJECT.key, ''), source: [file.bytes] },
    { id: world.newId(16), leavesPerWindow: 1 },
  );
  return {
    world,
    services,
    ask: (endpoint, request) => services.issuers.askVault(vault, endpoint, { ...OBJECT, ...request }),
    pushAgain: () => replicate(pushes[0]),
    copies: () =>
      [...member.disk.slots.values()].filter(({ payload }) =>
        file.chunks.some((chunk) => chunk.payload.equals(payload)),
      ).length,
  };
}

test('a version is freed although its node did not hear that it had kept the upload', async () => {
  const { world, services, ask } = await storedObject();
  const { log } = services.nodeRunner;
  const { append, end } = log;
  log.append = (...args) => append(...args).then(() => 'unknown');
  log.end = () => Promise.reject(new Refusal('no_answer', 'The read got no answer.'));
  expect(await reasonOf(services.collectReleased())).toBe('outcome_unknown');
  Object.assign(log, { append, end });

  await ask(VAULTS.remove, { markerId: null });
  await services.collectReleased();
  await settleVaults(world);
  expect(services.localstore.reserveSize).toBe(0);
});

test('chunks that are pushed after their erasure stay in no slot', async () => {
  const { services, ask, pushAgain, copies } = await storedObject();
  expect(copies()).toBeGreaterThan(0);
  await ask(VAULTS.erase, { reason: 'on request' });
  await spreadErasures(services, ['vaults-0']);
  expect([await reasonOf(pushAgain()), copies()]).toEqual(['upload_aborted', 0]);
});

test.each([
  ['released', () => {}],
  ['released and dropped', (services) => services.collectReleased()],
])('a small object is stored although the upload that it shares is %s meanwhile', async (_, collect) => {
  const { world, services, ask } = await storedObject();
  const vault = await new Directory(services.ledger).vaultNamed('scratch');
  const put = (key) =>
    services.putObject(
      { vault, terms: plainTerms(key, ''), source: [files[4].bytes] },
      { id: world.newId(16), leavesPerWindow: 8 },
    );
  const { replicate } = services.replicator;
  services.replicator.replicate = async (stamped) => {
    services.replicator.replicate = replicate;
    await ask(VAULTS.remove, { markerId: null });
    await collect(services);
    return replicate(stamped);
  };
  await put('second');
  await settleVaults(world);
  expect(services.localstore.reserveSize).toBe(files[4].chunks.length);
});
