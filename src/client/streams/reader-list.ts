import { mapKey, ZERO_HASH } from '../../base/bytes.ts';
import { decodeJson } from '../../codec/codec.ts';
import { showUserKey, userKeyOf } from '../../formats/keys/key-types.ts';
import type { ReaderChange, ReaderKey } from '../../formats/streams/encryption/reader-key.ts';
import {
  digestAfter,
  isSignedByReader,
  readerChangePage,
  recipientOf,
} from '../../formats/streams/encryption/reader-key.ts';
import { badProof } from '../../log/entry-excerpt.ts';
import type { StateSlots } from '../../rules/ledger/history.ts';
import { readersDigestOf } from '../../rules/ledger/streams/readers.ts';
import type { Stream } from '../../rules/ledger/streams/registry.ts';
import { NEVER_EXPIRES } from '../../rules/ledger/streams/registry.ts';
import { withQuery } from '../api-client.ts';
import type { Session } from '../session.ts';
import { ANSWER_MS_MAX } from '../session.ts';

/** A user who has joined. `until` is when its permission to subscribe ends, in milliseconds, or 0 without one. */
export type Reader = { user: Buffer; key: ReaderKey; recipient: Buffer; until: number };

type Known = { key: ReaderKey; recipient: Buffer; generation: number; until: number };

/** The readers of one encrypted stream. It takes a node's list of changes only as far as a state proof bears it out. */
export class ReaderList {
  private count = 0;
  private digest = ZERO_HASH;
  private readonly users = new Map<string, Known>();

  constructor(
    private readonly session: Session,
    private readonly streamId: string,
  ) {}

  /** All who have joined, as of this proven state. One call at a time. */
  async at({ stream, state }: { stream: Stream; state: StateSlots }): Promise<Reader[]> {
    if (stream.keyEpoch !== this.count)
      await this.advance(stream.keyEpoch, await readersDigestOf(state, this.streamId));
    return [...this.users.values()].map(({ key, recipient, generation, until }) => ({
      user: userKeyOf(key.userId),
      key,
      recipient,
      until:
        generation !== stream.generation
          ? 0
          : until === NEVER_EXPIRES
            ? Number.POSITIVE_INFINITY
            : until * 1000,
    }));
  }

  private async advance(count: number, provenDigest: Buffer): Promise<void> {
    const { session, streamId } = this;
    const changes: ReaderChange[] = [];
    while (this.count + changes.length < count) {
      const from = this.count + changes.length;
      const path = withQuery('/skep/streams/readers', { stream: streamId, from });
      const page = decodeJson(
        readerChangePage,
        await session.api.get(path, { silenceMs: ANSWER_MS_MAX }),
        'readers',
      );
      if (page.changes.length === 0) throw badProof("the node withholds changes to the stream's readers");
      changes.push(...page.changes.slice(0, count - from));
    }
    if (!changes.reduce(digestAfter, this.digest).equals(provenDigest))
      throw badProof("the list of the stream's readers is not the one that the ledger has");
    // The cluster checked these signatures too, but whoever holds its key could have left that out.
    const genesis = await session.genesis();
    for (const { user, reader } of changes)
      if (reader && !(userKeyOf(reader.userId).equals(user) && isSignedByReader(genesis, streamId, reader)))
        throw badProof(`the encryption key of ${showUserKey(user)} is not signed by that reader`);
    for (const { user, reader, generation, until } of changes) {
      const known = reader
        ? { key: reader, recipient: recipientOf(reader.userId, reader) }
        : this.users.get(mapKey(user));
      if (known) this.users.set(mapKey(user), { ...known, generation, until });
    }
    [this.count, this.digest] = [count, provenDigest];
  }
}
