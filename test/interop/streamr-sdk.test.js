import { appendFileSync, copyFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { beforeAll, expect, test } from 'vitest';
import { scratchFolder } from '../../harness/cleanup.js';
import { NodeProcess } from '../../harness/node.js';
import { generateIdentity } from '../../src/client/index.ts';
import { keyShare, signKeyShare } from '../../src/formats/streams/encryption/key-share.ts';
import { readerKey, recipientOf, signReaderKey } from '../../src/formats/streams/encryption/reader-key.ts';
import { hex, hex0x, unhex } from '../support/data.js';
import { encryptedStream, historyOf, post } from '../support/messages.js';
import { run } from '../support/tools.js';
import { ok, post as postJson } from '../support/vaults.js';

const TYPES = { RSA: 0, ML_KEM: 1 };
let node, sdk;

/** The SDK keeps its cryptography to itself, so a copy of its module exports that too. No client is started. */
async function installSdk() {
  const cwd = scratchFolder();
  writeFileSync(join(cwd, 'package.json'), '{}');
  await run('npm', ['install', '--ignore-scripts', '@streamr/sdk@103.3.1'], { cwd });
  // It would load native libraries for WebRTC and SQLite, which are neither built nor used here.
  for (const name of ['node-datachannel', 'sqlite3']) {
    const stub = 'export default {}; export class PeerConnection {} export function initLogger() {}';
    writeFileSync(join(cwd, 'node_modules', name, 'none.js'), stub);
    writeFileSync(join(cwd, 'node_modules', name, 'package.json'), '{"type": "module", "main": "none.js"}');
  }
  const [module, opened] = ['exports-nodejs.js', 'opened.js'].map((name) =>
    join(cwd, 'node_modules/@streamr/sdk/dist', name),
  );
  copyFileSync(module, opened);
  appendFileSync(opened, '\nexport { EncryptionUtil, RSAKeyPair, MLKEMKeyPair, SignatureValidator };\n');
  return import(pathToFileURL(opened));
}

beforeAll(async () => {
  [node, sdk] = await Promise.all([NodeProcess.start(), installSdk()]);
});

const bytesOf = (base64) => Buffer.from(base64, 'base64');
const base64Of = (bytes) => Buffer.from(bytes).toString('base64');

test.each(Object.keys(TYPES))(
  "%s: Streamr's code unwraps Skep's key, and verifies and decrypts its message",
  async (type) => {
    const { streamId, streams, publisher, publish } = await encryptedStream(node, `out ${type}`, {
      signatures: 'streamr',
      readers: 0,
    });
    const [identity, pair] = [
      generateIdentity(),
      await (type === 'RSA' ? sdk.RSAKeyPair.create(4096) : sdk.MLKEMKeyPair.create()),
    ];
    const theirs = { encryptionType: type, publicKey: Buffer.from(pair.getPublicKey()), issuedAt: 1 };
    await streams.grant(streamId, 'subscribe', identity.userId);
    const signed = signReaderKey(unhex(await publisher.genesis()), streamId, identity, theirs);
    await ok(postJson(node, `/skep/streams/readers?stream=${streamId}`, readerKey.toJson(signed)));
    await publish({ from: 'Skep' }, { from: 'Skep', again: true });

    const [, json] = (await node.json(`/skep/messages?stream=${streamId}&from=0`)).messages;
    const recipient = hex(recipientOf(identity.publicKey, theirs));
    const { wrapped } = await node.json(
      `/skep/streams/key?stream=${streamId}&publisher=${publisher.userId}&recipient=${recipient}`,
    );
    const key = await sdk.EncryptionUtil.decryptWithPrivateKey(
      bytesOf(wrapped),
      pair.getPrivateKey(),
      TYPES[type],
    );
    const messageWith = (content) =>
      new sdk.StreamMessage({
        messageId: new sdk.MessageID(
          streamId,
          0,
          json.timestamp,
          json.sequenceNumber,
          json.publisherId,
          json.msgChainId,
        ),
        prevMsgRef: new sdk.MessageRef(json.prevMsgRef.timestamp, json.prevMsgRef.sequenceNumber),
        messageType: sdk.StreamMessageType.MESSAGE,
        content,
        contentType: sdk.ContentType.JSON,
        encryptionType: sdk.EncryptionType.AES,
        groupKeyId: json.groupKeyId,
        signature: unhex(json.signature.slice(2)),
        signatureType: sdk.SignatureType.ECDSA_SECP256K1_EVM,
      });
    const [message, validator] = [messageWith(bytesOf(json.content)), new sdk.SignatureValidator()];
    await validator.assertSignatureIsValid(message);
    await expect(
      validator.assertSignatureIsValid(messageWith(bytesOf(json.content).subarray(1))),
    ).rejects.toThrow('Signature');
    const [content] = sdk.EncryptionUtil.decryptStreamMessage(
      message,
      new sdk.EncryptionKey(json.groupKeyId, Buffer.from(key)),
    );
    expect(JSON.parse(Buffer.from(content))).toEqual({ from: 'Skep', again: true });
  },
);

test.each(Object.keys(TYPES))(
  "%s: Skep unwraps Streamr's key, and verifies and decrypts its messages",
  async (type) => {
    const { streamId, publisher, reader } = await encryptedStream(node, `in ${type}`, {
      signatures: 'streamr',
      readers: 0,
    });
    const rsaKey =
      type === 'RSA'
        ? Buffer.from((await sdk.RSAKeyPair.create(4096)).getPrivateKey()).toString()
        : undefined;
    const subscriber = await reader({ rsaKey });
    const joined = readerKey.fromJson(
      (await node.json(`/skep/streams/readers?stream=${streamId}`)).changes.at(-1).reader,
    );
    const [key, next] = [sdk.EncryptionKey.generate(), sdk.EncryptionKey.generate()];
    const wrapped = Buffer.from(
      await sdk.EncryptionUtil.encryptForPublicKey(key.data, joined.publicKey, TYPES[type]),
    );
    const terms = {
      streamId,
      issuedAt: 1,
      use: null,
      wraps: [{ recipient: recipientOf(joined.userId, joined), wrapped }],
    };
    const share = signKeyShare(unhex(await publisher.genesis()), publisher.identity, key, terms);
    await ok(postJson(node, '/skep/streams/keys', keyShare.toJson(share)));

    const signer = new sdk.MessageSigner(
      sdk.EthereumKeyPairIdentity.fromPrivateKey(publisher.identity.exportKeys().privateKey),
    );
    async function signed(timestamp, under, newGroupKey) {
      const fields = {
        messageId: new sdk.MessageID(streamId, 0, timestamp, 0, publisher.userId, 'chain'),
        messageType: sdk.StreamMessageType.MESSAGE,
        content: sdk.EncryptionUtil.encryptWithAES(
          Buffer.from(JSON.stringify({ from: 'Streamr', timestamp })),
          under.data,
        ),
        contentType: sdk.ContentType.JSON,
        encryptionType: sdk.EncryptionType.AES,
        groupKeyId: under.id,
        newGroupKey,
      };
      const { content, signature } = await signer.createSignedMessage(
        fields,
        sdk.SignatureType.ECDSA_SECP256K1_EVM,
      );
      return {
        streamId,
        partition: 0,
        timestamp,
        sequenceNumber: 0,
        publisherId: publisher.userId,
        msgChainId: 'chain',
        contentType: 'json',
        content: base64Of(content),
        scheme: 'streamr',
        signature: hex0x(signature),
        groupKeyId: under.id,
        newGroupKey: newGroupKey && { id: newGroupKey.id, data: base64Of(newGroupKey.data) },
      };
    }
    const messages = [await signed(1, key, key.encryptNextGroupKey(next)), await signed(2, next)];
    const stripped = { ...messages[0], newGroupKey: null };
    expect(await post(node, [stripped, ...messages])).toEqual(['bad_signature', 'accepted', 'accepted']);
    expect(await historyOf(subscriber, streamId, { rsaKey })).toMatchObject({
      data: [1, 2].map((timestamp) => ({ from: 'Streamr', timestamp })),
      errors: [],
    });
  },
);
