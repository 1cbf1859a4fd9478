import { expect, test, vi } from 'vitest';
import { LifecycleSweeps } from '../../dist/actors/issuer/vaults/lifecycle.js';
import { Refusal } from '../../dist/base/refusal.js';
import { plainTerms, VAULTS } from '../../dist/cluster/protocol/vaults.js';
import { shownVersionId } from '../../dist/events/vaults.js';
import { spreadErasures } from '../../dist/node/erasure/spread.js';
import { Directory } from '../../dist/rules/ledger/vaults/directory.js';
import { DAY_MS } from '../../dist/rules/vaults/lifecycle.js';
import { reasonOf } from '../support/data.js';
import { lifecycleRule } from '../support/vaults.js';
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

test.each([
  [false, 1],
  [true, 2],
])(
  'an old version expires unless it was current again since the scan saw it: %s',
  async (isRestored, versionsLeft) => {
    const { world, services } = await storedObject();
    const vault = await new Directory(services.ledger).vaultNamed('drafts');
    const ask = (endpoint, request) => services.issuers.askVault(vault, endpoint, request);
    const put = () =>
      services.putObject(
        { vault, terms: plainTerms(OBJECT.key, ''), source: [files[1].bytes] },
        { id: world.newId(16), leavesPerWindow: 8 },
      );
    await put();
    const successor = await put();
    await ask(VAULTS.setLifecycle, { rules: [lifecycleRule({ noncurrentDays: 1 })] });
    world.time += 3 * DAY_MS;
    const { expire } = LifecycleSweeps.prototype;
    const spy = vi.spyOn(LifecycleSweeps.prototype, 'expire').mockImplementation(async function (...args) {
      if (isRestored) {
        await ask(VAULTS.remove, { ...OBJECT, versionId: shownVersionId(successor), markerId: null });
        await put();
      }
      return expire.apply(this, args);
    });
    for (const member of world.members) await member.services.sweep();
    const attempts = spy.mock.calls.length;
    spy.mockRestore();
    const { totals } = await services.issuers.askVaults(VAULTS.totals, {
      shard: 0,
      vaultIds: [vault.id],
      owner: 0,
    });
    expect([attempts, totals[0].versions]).toEqual([1, versionsLeft]);
  },
);
