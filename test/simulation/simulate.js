import { hex } from '../../dist/base/bytes.js';
import { isRefusal } from '../../dist/base/refusal.js';
import { ACTIONS } from './actions.js';
import { Witness } from './invariants.js';
import { actOnVaults, settleVaults } from './vault-actions.js';
import { founded, World } from './world.js';

const STEPS = 20;
const STEPS_WITH_VAULTS = 36;
const STEPS_BEFORE_UPGRADE_MAX = 6;

const unlessRefused = (error) => isRefusal(error) || Promise.reject(error);

/** What is left running needs no timer, so by the next turn of the event loop it is over or held up. */
async function rest(world) {
  await new Promise(setImmediate);
  if (world.failures.length > 0) throw world.failures[0];
}

function act(world, member) {
  const { random } = world;
  const { services } = member;
  if (!world.hasVaults || random.below(4) === 0)
    return member.during(async () => random.of(ACTIONS)(world, services));
  world.inBackground(member.during(() => actOnVaults(world, services, member)));
  return [];
}

/** Up to three actions at once, on either member. One that is down is started instead. */
async function step(world) {
  const { random, members } = world;
  const chosen = Array.from({ length: 1 + random.below(3) }, () => random.of(members));
  const starts = [...new Set(chosen)].filter(({ services }) => !services).map((member) => member.start());
  const actions = chosen.flatMap((member) => (member.services ? act(world, member) : []));
  for (const resume of world.heldUp.splice(0)) random.below(2) ? resume() : world.heldUp.push(resume);
  await Promise.all([...starts, ...actions].map((work) => work.catch(unlessRefused)));
  await rest(world);
}

/** Ends the faults, and lets all that is under way come to its end. */
async function recover(world) {
  const catchUp = async () => {
    await rest(world);
    for (const { services } of world.members) for (const runner of services.logs.runners) await runner.sync();
  };
  world.hasFaults = false;
  for (const stream of world.streams.values()) stream.deliverLate();
  for (const member of world.members) if (!member.services) await member.start();
  for (const resume of world.heldUp.splice(0)) resume();
  await catchUp();
  await catchUp(); // For the logs that an upgrade has brought in the first round.
  await settleVaults(world);
  await catchUp();
}

/**
 * One run. Seeds 1, 5, 9 and so on are soon upgraded and use vaults. The others stay under version 1 of the rules.
 * Resolves with how often each thing happened and the logs' last hashes, or throws with the broken invariant.
 */
export async function simulate(seed) {
  const world = new World(seed, founded);
  const [stepCount, upgradeAt] =
    seed % 4 !== 1 ? [STEPS, STEPS] : [STEPS_WITH_VAULTS, world.random.below(STEPS_BEFORE_UPGRADE_MAX + 1)];
  const witness = await Witness.of(world);
  let steps = 0;
  try {
    for (world.hasFaults = true; steps < stepCount; steps++) {
      world.hasVaults = steps >= upgradeAt;
      await step(world);
      await witness.check();
    }
    await recover(world);
    await witness.check();
    witness.checkRows();
    witness.vaults.checkSettled();
  } catch (cause) {
    throw new Error(
      `Seed ${seed} fails after ${steps} steps: ${cause.message}\nRun it again with: npm run simulate -- 1 ${seed}`,
      { cause },
    );
  }
  for (const [kind, { length }] of Object.entries(world.acknowledged))
    world.counts[`acknowledged ${kind}`] = length;
  return { counts: world.counts, heads: witness.followers.map(({ replayer }) => hex(replayer.cursor.head)) };
}

export async function simulateMany(runs, firstSeed, onStart = () => {}) {
  const totals = {};
  for (let seed = firstSeed; seed < firstSeed + runs; seed++) {
    onStart(seed);
    for (const [name, count] of Object.entries((await simulate(seed)).counts))
      totals[name] = (totals[name] ?? 0) + count;
  }
  return totals;
}
