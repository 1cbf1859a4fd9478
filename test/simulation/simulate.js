import { isRefusal } from '../../dist/base/refusal.js';
import { ACTIONS } from './actions.js';
import { Witness } from './invariants.js';
import { founded, World } from './world.js';

const STEPS = 20;

const unlessRefused = (error) => isRefusal(error) || Promise.reject(error);

/** Up to three actions at once, on either member. One that is down is started instead. */
async function step(world) {
  const { random, members } = world;
  const chosen = Array.from({ length: 1 + random.below(3) }, () => random.of(members));
  const starts = [...new Set(chosen)].filter(({ services }) => !services).map((member) => member.start());
  const actions = chosen.flatMap((member) => {
    const { services } = member;
    return services ? member.during(async () => random.of(ACTIONS)(world, services)) : [];
  });
  await Promise.all([...starts, ...actions].map((work) => work.catch(unlessRefused)));
  // What they left running needs no timer, so it is over by the next turn of the event loop.
  await new Promise(setImmediate);
}

/** One run. Resolves with how often each fault happened, or throws with the seed and the broken invariant. */
export async function simulate(seed) {
  const world = new World(seed, founded);
  let steps = 0;
  try {
    const witness = await Witness.of(world);
    for (world.hasFaults = true; steps < STEPS; steps++) {
      await step(world);
      await witness.check();
    }
    world.hasFaults = false;
    for (const stream of world.streams.values()) stream.deliverLate();
    for (const member of world.members) if (!member.services) await member.start();
    for (const { services } of world.members) for (const runner of services.logs.runners) await runner.sync();
    await witness.check();
    witness.checkRows();
  } catch (cause) {
    throw new Error(
      `Seed ${seed} fails after ${steps} steps: ${cause.message}\nRun it again with: npm run simulate -- 1 ${seed}`,
      { cause },
    );
  }
  for (const [kind, { length }] of Object.entries(world.acknowledged))
    world.counts[`acknowledged ${kind}`] = length;
  return world.counts;
}

export async function simulateMany(runs, firstSeed, onStart = () => {}) {
  const totals = {};
  for (let seed = firstSeed; seed < firstSeed + runs; seed++) {
    onStart(seed);
    for (const [name, count] of Object.entries(await simulate(seed)))
      totals[name] = (totals[name] ?? 0) + count;
  }
  return totals;
}
