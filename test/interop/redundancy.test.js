import { describe, expect, test } from 'vitest';
import { loadHasher } from '../../src/formats/swarm/hasher.ts';
import { shapeOf } from '../../src/formats/swarm/redundancy/levels.ts';
import { referenceOf } from '../../src/formats/swarm/splitter.ts';
import { expectToSurviveLosses, lengthsAround, vectorInput } from '../support/coded-files.js';
import { hex, publicVectors } from '../support/data.js';

const [hasher, portable] = [await loadHasher(), await loadHasher('wasm')];
const known = publicVectors('bee-redundancy-references.json');

describe.each([1, 2, 3, 4])('level %i', (redundancyLevel) => {
  test.skipIf(!known)("the portable code gives Bee's reference for the longest file", async () => {
    const { length, references } = known.vectors.at(-1);
    expect(hex(await referenceOf([vectorInput(length)], portable, redundancyLevel))).toBe(
      references[redundancyLevel],
    );
  });

  describe.each([false, true])('encrypted: %s', (encrypt) => {
    const { branches, parities } = shapeOf(redundancyLevel, encrypt);
    const options = { redundancyLevel, encrypt };

    test('files survive losses on both sides of every step in the number of parities', async () => {
      for (let leaves = 1; leaves < branches; leaves++) {
        if (parities[leaves] === parities[leaves + 1]) continue;
        for (const extra of [0, 1]) await expectToSurviveLosses(hasher, leaves * 4096 + extra, options);
      }
    });

    test('files survive losses where the tree gets a third level of parents', async () => {
      const full = branches ** 2;
      const carried = [full - branches, full + 1, full + branches].map((leaves) => leaves * 4096 + 1);
      for (const length of [...lengthsAround(full), ...carried])
        await expectToSurviveLosses(hasher, length, options);
    });

    test('files survive losses with the portable code', async () => {
      for (const length of lengthsAround(branches)) await expectToSurviveLosses(portable, length, options);
    });
  });
});
