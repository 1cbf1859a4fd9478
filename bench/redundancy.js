import { NodeProcess } from '../harness/node.js';
import { afterWarmUp, drain, MIB, randomPieces, rate, result, seconds } from './measure.js';

const SIZE = 256;
const ROUNDS = 6;

/** Each level gets its own content, since a second upload of the same leaves would store nothing. */
async function transferAt(level, node, batch) {
  const body = [...randomPieces(SIZE)];
  let reference;
  const up = await seconds(async () => {
    reference = await node.upload(batch, body, { 'swarm-redundancy-level': String(level) });
  });
  const down = await seconds(() => drain(`${node.api}/bytes/${reference}`, SIZE * MIB));
  return { [`up${level}`]: up, [`down${level}`]: down };
}

/** The levels take turns at going first, because a node slows down a little as it fills. */
export async function redundancy() {
  const node = await NodeProcess.start({ hasher: 'native' });
  const batch = await node.buyBatch(24);
  const levels = [0, 1];
  const typical = await afterWarmUp(ROUNDS, async () => {
    const round = {};
    for (const level of levels.reverse()) Object.assign(round, await transferAt(level, node, batch));
    return round;
  });
  const compare = (work, name, atLeast) => {
    const [plain, coded] = [0, 1].map((level) => SIZE / typical(`${name}${level}`));
    return result(work, rate(coded), `level 0, ${rate(plain)}`, { ratio: coded / plain, atLeast });
  };
  return [
    compare(`${SIZE} MiB upload at redundancy level 1`, 'up', 0.8),
    compare(`Undamaged ${SIZE} MiB download at level 1`, 'down', 0.95),
  ];
}
