import { createCipheriv, randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { cleanupScope } from '../harness/cleanup.js';
import { send } from '../harness/http.js';

export const MIB = 2 ** 20;

/** Pieces of fresh random data, quicker than from the system. */
export function* randomPieces(mebibytes) {
  const cipher = createCipheriv('aes-128-ctr', randomBytes(16), randomBytes(16));
  const zeros = Buffer.alloc(MIB);
  for (let count = 0; count < mebibytes; count++) yield cipher.update(zeros);
}

export async function seconds(work) {
  const start = performance.now();
  await work();
  return (performance.now() - start) / 1000;
}

export function percentile(values, fraction) {
  return values.toSorted((one, other) => one - other)[Math.ceil(values.length * fraction) - 1];
}

export const median = (values) => percentile(values, 0.5);

export async function drain(url, expectedBytes) {
  let size = 0;
  for await (const piece of await send(url)) size += piece.length;
  if (size !== expectedBytes) throw new Error(`${url} gave ${size} bytes instead of ${expectedBytes}`);
}

/** One line of the report. `met` is undefined where there is no target. */
export function result(work, figure, baseline, { ratio, atLeast, atMost }) {
  const target = [atLeast && `≥ ${atLeast}`, atMost && `≤ ${atMost}`].filter(Boolean).join(', ');
  const met = target ? ratio >= (atLeast ?? 0) && ratio <= (atMost ?? Number.POSITIVE_INFINITY) : undefined;
  return { work, figure, baseline, ratio: ratio.toFixed(2), target, met };
}

export const rate = (mebibytesPerSecond) => `${mebibytesPerSecond.toFixed(0)} MiB/s`;

/** Runs fresh rounds, and gives the median of each figure by its name. */
export async function inRounds(count, measure) {
  const rounds = [];
  while (rounds.length < count) {
    const cleanUp = cleanupScope();
    rounds.push(await measure().finally(cleanUp));
  }
  return (name) => median(rounds.map((round) => round[name]));
}

/** The same on what is running already, after one round that warms it up. */
export async function afterWarmUp(count, measure) {
  await measure();
  return inRounds(count, measure);
}

/** In MiB, as Linux has counted it. */
export function peakMemory({ process: { pid } }) {
  return Number(/VmHWM:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))?.[1] ?? 0) / 1024;
}

/** User and system time of all its threads, which Linux counts in hundredths of a second. */
export function cpuSeconds({ process: { pid } }) {
  const fields = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ');
  return (Number(fields[11]) + Number(fields[12])) / 100;
}

/** The result says what share of a virtual machine's time has since gone to others on its host. */
export function watchSteal() {
  const ticks = () => readFileSync('/proc/stat', 'utf8').split(/\s+/, 9).slice(1).map(Number);
  const before = ticks();
  return () => {
    const spent = ticks().map((count, index) => count - before[index]);
    return spent[7] / spent.reduce((sum, count) => sum + count);
  };
}
