import { randomBytes } from 'node:crypto';
import { ml_kem1024 } from '@noble/post-quantum/ml-kem.js';
import { generateIdentity, SkepClient } from '../dist/client/index.js';
import { NodeProcess } from '../harness/node.js';
import { afterWarmUp, result, seconds } from './measure.js';

const MESSAGES = 10_000;
const READERS = 100;

/** The client library signs, encrypts, verifies and decrypts in this process, on a plain and an encrypted stream in turns. */
export async function encryption() {
  const node = await NodeProcess.start({ hasher: 'native' });
  const { streams: owner } = new SkepClient({ url: node.api });
  async function userOf(streamId, permission) {
    const identity = generateIdentity();
    await owner.grant(streamId, permission, identity.userId);
    const { streams } = new SkepClient({ url: node.api, auth: { identity } });
    if (permission === 'subscribe' && (await owner.get(streamId)).encrypted) await streams.join(streamId);
    return { streams, userId: identity.userId };
  }
  async function open(name, encrypted, readerCount) {
    const streamId = await owner.create(name, { encrypted });
    const readers = [];
    while (readers.length < readerCount) readers.push(await userOf(streamId, 'subscribe'));
    return { streamId, readers, publisher: (await userOf(streamId, 'publish')).streams };
  }
  const [plain, encrypted] = [await open('plain', false, 1), await open('encrypted', true, 1)];
  const rates = await afterWarmUp(5, async () => {
    const [ofPlain, ofEncrypted] = [await ratesOf(plain), await ratesOf(encrypted)];
    return { ...ofEncrypted, plainPublish: ofPlain.publish, plainRead: ofPlain.read };
  });

  const { streamId, publisher, readers } = await open('many', true, READERS + 1);
  const keys = Array.from({ length: READERS }, () => ml_kem1024.keygen().publicKey);
  const rekey = async () => {
    const { length } = (await publisher.rekey(streamId)).readers;
    if (length !== READERS) throw new Error(`The key went to ${length} readers.`);
  };
  const times = await afterWarmUp(9, async () => {
    await owner.grant(streamId, 'subscribe', readers[0].userId);
    await owner.revoke(streamId, 'subscribe', readers[0].userId);
    return {
      rekey: await seconds(rekey),
      bare: await seconds(() => keys.map((key) => ml_kem1024.encapsulate(key))),
    };
  });

  const perSecond = (name) => `${rates(name).toFixed(0)} a second`;
  const milliseconds = (name) => `${(times(name) * 1000).toFixed(0)} ms`;
  return [
    result(
      'Encrypted messages, published',
      perSecond('publish'),
      `plain ones, ${perSecond('plainPublish')}`,
      {
        ratio: rates('publish') / rates('plainPublish'),
        atLeast: 0.8,
      },
    ),
    result('Encrypted messages, read', perSecond('read'), `plain ones, ${perSecond('plainRead')}`, {
      ratio: rates('read') / rates('plainRead'),
      atLeast: 0.8,
    }),
    result(
      `A new key for ${READERS} readers, after a revocation`,
      milliseconds('rekey'),
      `the bare ML-KEM calls, ${milliseconds('bare')}`,
      {
        ratio: times('rekey') / times('bare'),
        atMost: 2,
      },
    ),
  ];
}

async function ratesOf({ streamId, publisher, readers: [{ streams: reader }] }) {
  const items = Array.from({ length: MESSAGES }, () => ({
    contentType: 'binary',
    content: randomBytes(256),
  }));
  const publishing = await seconds(async () => {
    const refusal = (await publisher.publishAll(streamId, items)).find((outcome) => outcome instanceof Error);
    if (refusal) throw refusal;
  });
  const reading = await seconds(async () => {
    let count = 0;
    for await (const { content } of await reader.subscribe(streamId, { last: MESSAGES, live: false }))
      count += Number(content.equals(items[count].content));
    if (count !== MESSAGES) throw new Error(`Only ${count} messages were read back.`);
  });
  return { publish: MESSAGES / publishing, read: MESSAGES / reading };
}
