import fc from 'fast-check';
import { expect, test } from 'vitest';
import { LogServers } from '../../src/cluster/log-servers.ts';
import { Peers } from '../../src/cluster/peers.ts';
import { Scheduler } from '../../src/cluster/scheduler.ts';
import { proximity } from '../../src/formats/swarm/chunk.ts';
import {
  areaContains,
  areaCoversBin,
  chooseOverlayNonce,
  overlayOf,
  shareOf,
  storageRadiusOf,
} from '../../src/formats/swarm/overlay.ts';
import { Placement } from '../../src/rules/ledger/placement.ts';
import { gapsBelow, withInterval } from '../../src/rules/localstore/sync.ts';
import { hex, reasonOf, seededBytes } from '../support/data.js';

const memberAt = (overlay) => ({ overlay, signer: overlay.subarray(0, 20), light: false, status: 'active' });
const distance = (one, other) => BigInt(`0x${hex(one)}`) ^ BigInt(`0x${hex(other)}`);

test('replicas, areas, radii and neighbours agree with sorting by XOR distance', () => {
  const property = fc.property(
    fc.integer({ min: 1, max: 24 }),
    fc.integer({ min: 1, max: 5 }),
    fc.nat(),
    (count, replicas, seed) => {
      const members = Array.from({ length: count }, (_, index) =>
        memberAt(seededBytes(32, `${seed} ${index}`)),
      );
      const placement = new Placement(members, replicas);
      const areas = members.map(({ overlay }) => placement.areaOf(overlay));
      expect(areas.reduce((sum, area) => sum + shareOf(area), 0)).toBeCloseTo(Math.min(count, replicas));
      for (let index = 0; index < 20; index++) {
        const address = seededBytes(32, `${seed} chunk ${index}`);
        const nearest = members
          .toSorted((one, other) =>
            distance(one.overlay, address) < distance(other.overlay, address) ? -1 : 1,
          )
          .slice(0, replicas);
        expect(placement.replicasOf(address)).toEqual(nearest);
        expect(areas.map((area) => areaContains(area, address))).toEqual(
          members.map((member) => nearest.includes(member)),
        );
        const covering = members.filter(({ overlay }, index) =>
          areaCoversBin(areas[index], proximity(overlay, address)),
        );
        expect(nearest).toEqual(expect.arrayContaining(covering));
        if (count <= replicas) expect(covering).toEqual(members);
        for (const member of nearest) {
          expect(proximity(member.overlay, address)).toBeGreaterThanOrEqual(
            storageRadiusOf(placement.areaOf(member.overlay)),
          );
          expect([member, ...placement.neighboursOf(member.overlay)]).toEqual(
            expect.arrayContaining(nearest),
          );
        }
      }
    },
  );
  fc.assert(property, { numRuns: 60 });
});

test('only active full members store', () => {
  const [active, ...others] = [
    {},
    { light: true },
    { status: 'draining' },
    { status: 'absent' },
    { status: 'removed' },
  ].map((changes, index) => ({
    ...memberAt(seededBytes(32, index)),
    ...changes,
  }));
  const placement = new Placement([active, ...others], 3);
  expect([placement.storing, placement.copies, placement.majority]).toEqual([[active], 1, 1]);
  expect(others.map(({ overlay }) => placement.areaOf(overlay))).toEqual([null, null, null, null]);
});

test('joining keeps shares even: the largest is at most 1.25 times the mean at five members, and 1.5 up to 64', () => {
  const genesis = seededBytes(32, 'genesis');
  const overlays = [];
  const worst = new Map();
  while (overlays.length < 64) {
    const signer = seededBytes(20, overlays.length);
    overlays.push(overlayOf(signer, genesis, chooseOverlayNonce(signer, genesis, overlays, 3)));
    const placement = new Placement(overlays.map(memberAt), 3);
    const largest = Math.max(...overlays.map((overlay) => shareOf(placement.areaOf(overlay))));
    worst.set(overlays.length, (largest * overlays.length) / placement.copies);
  }
  expect([3, 4, 5, 8, 64].map((count) => worst.get(count))).toEqual([1, 1, 1.25, 1, 1]);
  expect(Math.max(...worst.values())).toBeLessThanOrEqual(1.5);
});

test('intervals and their gaps cover a stream exactly once', () => {
  const interval = fc
    .tuple(fc.nat(40), fc.integer({ min: 1, max: 8 }))
    .map(([from, length]) => ({ from, to: from + length }));
  const positionsOf = (intervals) =>
    intervals.flatMap(({ from, to }) => Array.from({ length: to - from }, (_, index) => from + index));
  fc.assert(
    fc.property(fc.array(interval), fc.nat(50), (added, end) => {
      const merged = added.reduce(withInterval, []);
      const synced = new Set(positionsOf(added));
      expect(positionsOf(merged)).toEqual([...synced].sort((one, other) => one - other));
      expect(merged.every(({ from }, index) => index === 0 || from > merged[index - 1].to)).toBe(true);
      expect(positionsOf(gapsBelow(merged, end))).toEqual(
        positionsOf([{ from: 0, to: end }]).filter((position) => !synced.has(position)),
      );
    }),
  );
});

test('repair never starves a download, and its queue is bounded', async () => {
  const scheduler = new Scheduler(5, 3);
  const started = [];
  const finishers = [];
  const run = (priority) =>
    scheduler.run(priority, () => new Promise((finish) => started.push(priority) && finishers.push(finish)));
  const waiting = ['low', 'low', 'low', 'low', 'low'].map(run);
  expect(await reasonOf(run('low'))).toBe('overloaded');
  waiting.push(...['mid', 'mid', 'high', 'top', 'top'].map(run));
  await expect.poll(() => started).toEqual(['low', 'low', 'mid', 'high', 'top']);
  await expect.poll(() => finishers.shift()?.() ?? started.length).toBe(10);
  expect(started.slice(5)).toEqual(['top', 'mid', 'low', 'low', 'low']);
});

test('a newcomer that is nearest to a log serves it only once it has replayed it, or nobody else has', () => {
  const members = [1, 2].map((byte) => ({ overlay: Buffer.alloc(32, byte) }));
  const roster = { current: members, light: [], placement: { byDistance: () => members }, find: () => true };
  const peers = new Peers({ overlay: members[0].overlay, roles: ['issuer'] }, { roster });
  const servers = new LogServers({ roster }, peers);
  const hear = (replayed) => peers.hear({ ...members[1], occasion: 'welcome', roles: ['issuer'], replayed });

  const steps = [() => {}, () => hear([]), () => hear(['stamps-0']), () => peers.replayed.add('stamps-0')];
  const served = steps.map((step) => {
    step();
    return servers.isServedHere('stamps-0');
  });
  expect(served).toEqual([false, true, false, true]);
});
