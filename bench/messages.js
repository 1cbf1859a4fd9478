import { randomBytes } from 'node:crypto';
import { SigningUtil } from '@streamr/utils';
import { slices } from '../dist/base/collections.js';
import { generateIdentity, SkepClient, signMessage } from '../dist/client/index.js';
import { parseMessage, payloadOf } from '../dist/formats/streams/message.js';
import { NodeProcess } from '../harness/node.js';
import { afterWarmUp, result, seconds } from './measure.js';

const PUBLISHERS = 8;
const MESSAGES_PER_REQUEST = 100;
const KINDS = {
  ECDSA_SECP256K1_EVM: { name: 'secp256k1', each: 2000, atLeast: 1 },
  ECDSA_SECP256R1: { name: 'P-256', each: 2000, atLeast: 3 },
  ML_DSA_87: { name: 'ML-DSA-87', each: 100, atLeast: 5 },
};

/** Signed beforehand, then verified and made durable, beside Streamr's own library only verifying. */
export async function messages() {
  const node = await NodeProcess.start({ hasher: 'native' });
  const skep = new SkepClient({ url: node.api });
  const [genesis, streamId] = [
    await skep.genesis(),
    await skep.streams.create('bench', { signatures: 'streamr' }),
  ];
  await skep.streams.grant(streamId, 'publish', 'public');

  const results = [];
  for (const [keyType, { name, each, atLeast }] of Object.entries(KINDS)) {
    const util = SigningUtil.getInstance(keyType);
    const chainOf = (identity) =>
      Array.from({ length: each }, (_, timestamp) =>
        signMessage(identity, genesis, {
          streamId,
          timestamp,
          sequenceNumber: 0,
          prevMsgRef: timestamp > 0 ? { timestamp: timestamp - 1, sequenceNumber: 0 } : null,
          msgChainId: 'bench',
          contentType: 'binary',
          content: randomBytes(256),
          scheme: 'streamr',
        }),
      );
    const send = async (bodies) => {
      for (const body of bodies) {
        const failed = (await node.json('/skep/messages', { method: 'POST', body })).find(
          ({ status }) => status !== 'accepted',
        );
        if (failed) throw new Error(`A message was not accepted: ${JSON.stringify(failed)}`);
      }
    };
    const typical = await afterWarmUp(3, async () => {
      const chains = Array.from({ length: PUBLISHERS }, () => chainOf(generateIdentity(keyType)));
      const requests = chains.map((chain) =>
        [...slices(chain, MESSAGES_PER_REQUEST)].map((some) => JSON.stringify(some)),
      );
      const sample = chains[0]
        .map(parseMessage)
        .map((message) => [message.publisherId, payloadOf(null, message), message.signature]);
      return {
        ours: (PUBLISHERS * each) / (await seconds(() => Promise.all(requests.map(send)))),
        theirs:
          sample.length /
          (await seconds(async () => {
            for (const signed of sample)
              if (!(await util.verifySignature(...signed))) throw new Error('Streamr refuses a signature.');
          })),
      };
    });
    const [ours, theirs] = [typical('ours'), typical('theirs')];
    results.push(
      result(
        `Durable messages, ${name}`,
        `${ours.toFixed(0)} a second`,
        `@streamr/utils verifying, ${theirs.toFixed(0)} a second`,
        { ratio: ours / theirs, atLeast },
      ),
    );
  }
  return results;
}
