import { FailingDisk, faultsOf } from './failing-disk.js';

/**
 * Runs `work` on a sound disk, and then once for each of its disk operations, with that one failing.
 * `prepare` gives a fresh `{under, …}` each time. `check` runs after a power cut, with what `work`
 * returned or threw. Resolves with the operations that were made to fail.
 */
export async function sweepFaults({ prepare, work, check, only, selects = () => true }) {
  async function run(plan) {
    const subject = await prepare();
    const disk = new FailingDisk({ under: subject.under, only, ...plan });
    const outcome = await work(subject).catch((error) => error);
    disk.cutPower();
    try {
      await check(subject, outcome, disk.failed);
    } catch (cause) {
      throw new Error(`After ${JSON.stringify(plan)} at "${disk.failed}": ${cause.message}`, { cause });
    }
    return disk;
  }
  const { operations } = await run({});
  const failed = [];
  for (const plan of faultsOf(operations))
    if (selects(plan, operations)) failed.push((await run(plan)).failed);
  return failed;
}

export function kindsOf(operations) {
  return [...new Set(operations.filter(Boolean).map((operation) => operation.split(' ')[0]))].sort();
}
