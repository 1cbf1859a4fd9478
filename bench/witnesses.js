import { NodeProcess } from '../harness/node.js';
import { hang, policyFile, startWitness } from '../test/support/outside-parties.js';
import { afterWarmUp, result } from './measure.js';
import { timeSmallUploads, UPLOADS_PER_ROUND } from './transfer.js';

const ROUNDS = 5;

/** Both nodes anchor every second, so that the witness always has a request to hang on. */
export async function hangingWitness() {
  const witness = Object.assign(await startWitness('hanging'), { misbehave: hang });
  const uploaderWith = async (options) => {
    const node = await NodeProcess.start({ hasher: 'native', 'anchor-interval': '1s', ...options });
    const batch = await node.buyBatch(24);
    return (body) => node.upload(batch, body);
  };
  const [plain, witnessed] = [
    await uploaderWith({}),
    await uploaderWith({ 'witness-policy': policyFile([witness]) }),
  ];
  const typical = await afterWarmUp(ROUNDS, async () => ({
    plain: await timeSmallUploads(plain),
    witnessed: await timeSmallUploads(witnessed),
  }));
  if (witness.requests === 0) throw new Error('The witness was never asked.');
  const [ours, theirs] = ['witnessed', 'plain'].map((name) => UPLOADS_PER_ROUND / typical(name));
  return [
    result(
      '4 KiB uploads while the witness hangs',
      `${ours.toFixed(0)} a second`,
      `without a witness, ${theirs.toFixed(0)} a second`,
      { ratio: ours / theirs, atLeast: 0.95 },
    ),
  ];
}
