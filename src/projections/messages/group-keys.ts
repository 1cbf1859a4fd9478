import { EMPTY, sha256 } from '../../base/bytes.ts';
import { collect } from '../../base/collections.ts';
import { orThrow } from '../../base/refusal.ts';
import type { Value } from '../../codec/codec.ts';
import { decode, encode, uint } from '../../codec/codec.ts';
import { struct } from '../../codec/composite.ts';
import { messageShardOf } from '../../events/messages.ts';
import { userKeyOf } from '../../formats/keys/key-types.ts';
import type { KeyShare, KeyStatement, keyListing } from '../../formats/streams/encryption/key-share.ts';
import {
  digestOfShare,
  KEYS_PER_PAGE_MAX,
  keyStatement,
} from '../../formats/streams/encryption/key-share.ts';
import { READERS_MAX } from '../../formats/streams/encryption/reader-key.ts';
import type { EntryContext } from '../../log/projection.ts';
import { Registry } from '../../rules/ledger/streams/registry.ts';
import {
  checkNewShare,
  checkPublisher,
  checkShare,
  replacesKeyInUse,
} from '../../rules/messages/encryption.ts';
import { checkKeyType, NO_TERMS, streamOpenTo, termsOf } from '../../rules/messages/messages.ts';
import type { KeyValueReader, RowSource } from '../../storage/key-value.ts';
import { keyOf, numberBytes, readRow } from '../../storage/keys.ts';
import type { RowDraft } from '../../storage/row-draft.ts';
import type { ShardBase } from './rows.ts';
import { MESSAGE_SPACES } from './rows.ts';

// The group keys that publishers have shared, each wrapped for its readers. No node can open them.

/** One publisher, by its user key, on one stream. */
export type KeyOwner = { streamId: string; publisher: Buffer };

const sharedKey = struct({ statement: keyStatement, sharedAt: uint });

const ownerKeyOf = ({ streamId, publisher }: KeyOwner): Buffer => sha256(publisher, Buffer.from(streamId));
const idKeyOf = (owner: KeyOwner, id: string): Buffer => sha256(ownerKeyOf(owner), Buffer.from(id));

const keys = {
  key: (idKey: Buffer): Buffer => keyOf(MESSAGE_SPACES.groupKey, idKey),
  wrapped: (idKey: Buffer, recipient: Buffer): Buffer => keyOf(MESSAGE_SPACES.wrappedKey, idKey, recipient),
  count: (owner: KeyOwner): Buffer => keyOf(MESSAGE_SPACES.keyInOrder, ownerKeyOf(owner)),
  inOrder: (owner: KeyOwner, number: number): Buffer =>
    keyOf(MESSAGE_SPACES.keyInOrder, ownerKeyOf(owner), number),
  inUse: (owner: KeyOwner): Buffer => keyOf(MESSAGE_SPACES.keyInUse, ownerKeyOf(owner)),
  share: (digest: Buffer): Buffer => keyOf(MESSAGE_SPACES.keyShare, digest),
};

export class GroupKeys {
  constructor(private readonly store: KeyValueReader) {}

  /** Without an id, the key that the publisher uses now. */
  async statement(owner: KeyOwner, id: string | null): Promise<KeyStatement | null> {
    if (id === null) return readRow(this.store, keys.inUse(owner), keyStatement);
    return (await readRow(this.store, keys.key(idKeyOf(owner, id)), sharedKey))?.statement ?? null;
  }

  wrapped(owner: KeyOwner, id: string, recipient: Buffer): Promise<Buffer | null> {
    return this.store.get(keys.wrapped(idKeyOf(owner, id), recipient));
  }

  async recipients(owner: KeyOwner, id: string): Promise<Buffer[]> {
    const prefix = keyOf(MESSAGE_SPACES.wrappedKey, idKeyOf(owner, id));
    const recipients: Buffer[] = [];
    for await (const { key } of this.store.scan({ prefix, limit: READERS_MAX }))
      recipients.push(Buffer.from(key.subarray(prefix.length)));
    return recipients;
  }

  async list(owner: KeyOwner, from: number): Promise<Value<typeof keyListing>> {
    const range = { prefix: keys.count(owner), start: numberBytes(from), limit: KEYS_PER_PAGE_MAX };
    const rows = await this.store.getMany(
      (await collect(this.store.scan(range))).map(({ value }) => keys.key(value)),
    );
    return rows.map((row) => decode(sharedKey, row as Buffer, 'row'));
  }
}

export async function hasShare(rows: RowSource, genesis: Buffer, share: KeyShare): Promise<boolean> {
  return (await rows.get(keys.share(digestOfShare(genesis, share)))) !== null;
}

export async function recordShare(
  rows: RowDraft,
  { ledgerIndex, time }: EntryContext,
  { ledger, shard }: ShardBase,
  share: KeyShare,
): Promise<void> {
  const { statement, wraps } = share;
  const { streamId, publisherId, groupKeyId } = statement;
  const owner = { streamId, publisher: userKeyOf(publisherId) };
  const idKey = idKeyOf(owner, groupKeyId);
  const isHere = messageShardOf({ streamId, partition: 0 }, ledger.cluster.messageShards) === shard;
  const terms = isHere
    ? await termsOf(new Registry(ledger, ledgerIndex), streamId, owner.publisher)
    : NO_TERMS;
  const stream = orThrow(streamOpenTo(statement, terms, time));
  const known = await readRow(rows, keys.key(idKey), sharedKey);
  orThrow(
    checkKeyType(statement.keyType, stream) ??
      checkShare(ledger.genesis, share, { stream, knownHash: known?.statement.keyHash ?? null }) ??
      checkPublisher(publisherId, stream, ledger.cluster) ??
      checkNewShare({ isRecorded: await hasShare(rows, ledger.genesis, share) }),
  );

  rows.set(keys.share(digestOfShare(ledger.genesis, share)), EMPTY);
  for (const { recipient, wrapped } of wraps) rows.set(keys.wrapped(idKey, recipient), Buffer.from(wrapped));
  if (replacesKeyInUse(statement, await readRow(rows, keys.inUse(owner), keyStatement)))
    rows.set(keys.inUse(owner), encode(keyStatement, statement));
  if (known) return;
  const count = (await readRow(rows, keys.count(owner), uint)) ?? 0;
  rows.set(keys.key(idKey), encode(sharedKey, { statement, sharedAt: time }));
  rows.set(keys.inOrder(owner, count), idKey);
  rows.set(keys.count(owner), encode(uint, count + 1));
}
