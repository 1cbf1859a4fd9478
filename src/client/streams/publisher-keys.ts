import { EMPTY, hex, mapKey, randomBytes, sha256, ZERO_HASH } from '../../base/bytes.ts';
import { slicesBySize, Turns } from '../../base/collections.ts';
import { orThrow, quote, Refusal } from '../../base/refusal.ts';
import { ZERO_ADDRESS } from '../../formats/ethereum/contracts.ts';
import type { Identity } from '../../formats/keys/key-pairs.ts';
import { showUserKey, userKeyOf } from '../../formats/keys/key-types.ts';
import type { GroupKey, KeyInUse } from '../../formats/streams/encryption/group-key.ts';
import { GROUP_KEY_BYTES, groupKeyOf } from '../../formats/streams/encryption/group-key.ts';
import type { KeyStatement, KeyUse } from '../../formats/streams/encryption/key-share.ts';
import { ownKeyIn, signKeyShare, WRAPS_PER_SHARE_MAX } from '../../formats/streams/encryption/key-share.ts';
import { wrapKey } from '../../formats/streams/encryption/key-wrap.ts';
import { isQuantumResistant } from '../../formats/streams/encryption/reader-key.ts';
import { badProof } from '../../log/entry-excerpt.ts';
import { isoTime } from '../../log/entry-time.ts';
import { notEncrypted } from '../../rules/ledger/streams/readers.ts';
import { streamOpenTo } from '../../rules/messages/messages.ts';
import type { Session } from '../session.ts';
import type { TrustedState } from '../trusted-state.ts';
import { KeyRoutes } from './key-routes.ts';
import type { Reader } from './reader-list.ts';
import { ReaderList } from './reader-list.ts';

/** `readers` are those that the key was wrapped for. */
export type NewKeyReport = { streamId: string; groupKeyId: string; readers: string[] };
/** `keys` is how many keys were looked at, and `wrapped` how many copies were made for readers who lacked them. */
export type SharingReport = { streamId: string; keys: number; wrapped: number; readers: string[] };

export type PublisherDeps = {
  session: Session;
  state: TrustedState;
  identity: Identity;
  onWarning(warning: string): void;
};

type Proven = Awaited<ReturnType<TrustedState['streamWithState']>>;
type InUse = KeyInUse & { use: KeyUse; issuedAt: number };

/** A day's messages stay far below the 2^32 that one key may encrypt with random nonces. */
const KEY_LIFE_MS = 86_400_000;
/** The validator tells of changed readers at once. This finds a key that another process has made. */
const CHECK_EVERY_MS = 10_000;
const CLOCKS_APART_MS = 60_000;
/** A share fits the smallest entry that a cluster allows. */
const SHARE_BYTES_MAX = 100 * 1024;

/** One publisher's group keys on one stream. It keeps nothing that the log does not give back. */
export class PublisherKeys {
  /** The user keys of the only readers that get keys, or null for all who may subscribe. */
  private named: Buffer[] | null = null;
  private inUse: InUse | null = null;
  private checkedAt = Number.NEGATIVE_INFINITY;
  private readonly turns = new Turns();
  private readonly readers: ReaderList;
  private readonly routes: KeyRoutes;

  constructor(
    private readonly deps: PublisherDeps,
    private readonly streamId: string,
  ) {
    this.readers = new ReaderList(deps.session, streamId);
    this.routes = new KeyRoutes(deps.session, streamId, deps.identity.publicKey);
  }

  nameReaders(users: Buffer[] | null): void {
    this.named = users && [...new Map(users.map((user) => [hex(user), user])).values()].sort(Buffer.compare);
    this.forget();
  }

  forget(): void {
    this.checkedAt = Number.NEGATIVE_INFINITY;
  }

  /** The key for the next messages. Any change of the readers takes a new one, so a new reader gets no earlier ones. */
  current(): Promise<KeyInUse> {
    return this.inTurn(async () => {
      const now = await this.deps.session.now();
      const isRecent = performance.now() - this.checkedAt < CHECK_EVERY_MS;
      if (isRecent && this.inUse && this.fits(this.inUse.use, this.inUse.keyEpoch, now)) return this.inUse;
      const proven = await this.prove();
      await this.recall();
      if (!this.inUse || !this.fits(this.inUse.use, proven.stream.keyEpoch, now)) await this.issue(proven);
      this.checkedAt = performance.now();
      return this.inUse as InUse;
    });
  }

  rekey(key?: GroupKey): Promise<NewKeyReport> {
    return this.inTurn(async () => {
      const [proven] = await Promise.all([this.prove(), this.recall()]);
      return this.issue(proven, key);
    });
  }

  /** `since` leaves out the keys that had been replaced by then. */
  share({
    users,
    since = 0,
  }: {
    users: Buffer[] | null;
    since?: number | undefined;
  }): Promise<SharingReport> {
    return this.inTurn(async () => {
      const [proven] = await Promise.all([this.prove(), this.recall()]);
      if (since > (await this.deps.session.now()) + CLOCKS_APART_MS)
        throw new Refusal(
          'malformed',
          `${isoTime(since)} lies in the future, so nothing was shared. Give an earlier time.`,
        );
      await this.requirePublisher(proven);
      const wanted = users ?? this.named;
      const readers = await this.permitted(proven, wanted);
      const absent = wanted?.find((user) => !readers.some((reader) => reader.user.equals(user)));
      if (absent) throw new Refusal('permission_denied', `${this.whyNoKey(absent)} Nothing was shared.`);
      const report = { streamId: this.streamId, keys: 0, wrapped: 0, readers: namesOf(readers) };
      for await (const statement of this.keysSince(since)) {
        report.keys++;
        report.wrapped += await this.passOn(statement, readers);
      }
      // Later messages must not reach a reader whom the publisher has not named, through the key that it has just got.
      if (report.wrapped > 0 && this.inUse && !this.inUse.use.audience.equals(ZERO_HASH))
        await this.retire(proven);
      return report;
    });
  }

  /** A key was last used when the next was made, and at the latest a day after its own making. */
  private async *keysSince(since: number): AsyncGenerator<KeyStatement> {
    let before: { statement: KeyStatement; sharedAt: number } | null = null;
    const isWanted = (endedAt: number): boolean =>
      before !== null &&
      before.statement.use?.validUntil !== 0 &&
      Math.min(endedAt, before.sharedAt + KEY_LIFE_MS) > since;
    for await (const listed of this.routes.all()) {
      if (before && isWanted(listed.sharedAt)) yield before.statement;
      before = listed;
    }
    if (before && isWanted(Number.POSITIVE_INFINITY)) yield before.statement;
  }

  /** With a reader's key there would be nothing to share, and that must not look like success. */
  private async requirePublisher({ ledgerIndex }: Proven): Promise<void> {
    const { state, identity, session } = this.deps;
    const [streamId, publisherId] = [this.streamId, identity.publicKey];
    const terms = await state.terms({
      streamId,
      userKey: userKeyOf(publisherId),
      signer: ZERO_ADDRESS,
      ledgerIndex,
    });
    orThrow(streamOpenTo({ streamId, publisherId }, terms, await session.now()));
  }

  private fits({ keyEpoch, audience, validUntil }: KeyUse, epoch: number, now: number): boolean {
    return keyEpoch === epoch && audience.equals(this.audience) && now < validUntil;
  }

  private get audience(): Buffer {
    return this.named ? sha256(EMPTY, ...this.named) : ZERO_HASH;
  }

  private async prove(): Promise<Proven> {
    const proven = await this.deps.state.streamWithState(this.streamId);
    if (!proven.stream.encrypted) throw notEncrypted(this.streamId);
    return proven;
  }

  /** Takes over the key that this identity announced last, in whichever process. */
  private async recall(): Promise<void> {
    const { statement } = await this.routes.find(null);
    if (!statement?.use || statement.issuedAt <= (this.inUse?.issuedAt ?? -1)) return;
    const { use, issuedAt } = statement;
    const key = ownKeyIn(statement, this.deps.identity);
    if (key) this.inUse = { key, keyEpoch: use.keyEpoch, use, issuedAt };
  }

  private async issue(proven: Proven, key = groupKeyOf(randomBytes(GROUP_KEY_BYTES))): Promise<NewKeyReport> {
    const { streamId, named, audience, deps } = this;
    const readers = await this.permitted(proven, named);
    if (named?.[0] && readers.length === 0)
      throw new Refusal(
        'permission_denied',
        `None of the named readers can get a key. ${this.whyNoKey(named[0])}`,
      );
    for (const user of named ?? [])
      if (!readers.some((reader) => reader.user.equals(user)))
        deps.onWarning(`${this.whyNoKey(user)} It gets no key.`);
    if (readers.length === 0 && !named)
      deps.onWarning(
        'No reader has joined with the permission to subscribe. Later ones read these messages only after "skep stream share-keys".',
      );
    // A permission that runs out changes nothing in the ledger, so the key ends with the first that does.
    const validUntil = Math.min(
      (await deps.session.now()) + KEY_LIFE_MS,
      ...readers.map(({ until }) => until),
    );
    const served = await this.announce(key, readers, {
      keyEpoch: proven.stream.keyEpoch,
      audience,
      validUntil,
    });
    return { streamId, groupKeyId: key.id, readers: namesOf(served) };
  }

  /** Puts a key in use that nobody gets and that has run out, so that the next message takes a new one. */
  private async retire({ stream: { keyEpoch } }: Proven): Promise<void> {
    await this.announce(groupKeyOf(randomBytes(GROUP_KEY_BYTES)), [], {
      keyEpoch,
      audience: ZERO_HASH,
      validUntil: 0,
    });
  }

  private async announce(key: GroupKey, readers: Reader[], use: KeyUse): Promise<Reader[]> {
    const issuedAt = Math.max(await this.deps.session.now(), (this.inUse?.issuedAt ?? 0) + 1);
    const served = await this.send(key, readers, { issuedAt, use });
    this.inUse = { key, keyEpoch: use.keyEpoch, use, issuedAt };
    return served;
  }

  private async passOn(statement: KeyStatement, readers: Reader[]): Promise<number> {
    const served = new Set((await this.routes.recipientsOf(statement.groupKeyId)).map(mapKey));
    const lacking = readers.filter(({ recipient }) => !served.has(mapKey(recipient)));
    const key = ownKeyIn(statement, this.deps.identity);
    if (!key)
      throw badProof(
        `the publisher's own copy of the key ${quote(statement.groupKeyId, 128)} cannot be opened`,
      );
    if (lacking.length === 0) return 0;
    return (await this.send(key, lacking, { issuedAt: await this.deps.session.now(), use: null })).length;
  }

  /** Only the last share puts the key in use, so that a run which is cut off leaves no reader without it. */
  private async send(
    key: GroupKey,
    readers: Reader[],
    { issuedAt, use }: Pick<KeyStatement, 'issuedAt' | 'use'>,
  ): Promise<Reader[]> {
    const { session, identity, onWarning } = this.deps;
    const wraps: (Reader & { wrapped: Buffer })[] = [];
    for (const reader of readers) {
      const wrapped = await wrapKey(key.data, reader.key).catch(() => null);
      if (wrapped) wraps.push({ ...reader, wrapped });
      else
        onWarning(
          `The encryption key of ${showUserKey(reader.user)} cannot be used, so it gets no key. It must join again.`,
        );
    }
    const parts = [
      ...slicesBySize(wraps, WRAPS_PER_SHARE_MAX, SHARE_BYTES_MAX, ({ wrapped }) => wrapped.length),
    ];
    const [genesis, last] = [await session.genesis(), parts.pop() ?? []];
    const terms = { streamId: this.streamId, issuedAt };
    for (const part of parts)
      await this.routes.share(signKeyShare(genesis, identity, key, { ...terms, use: null, wraps: part }));
    await this.routes.share(signKeyShare(genesis, identity, key, { ...terms, use, wraps: last }));
    return wraps;
  }

  private async permitted(proven: Proven, named: Buffer[] | null): Promise<Reader[]> {
    const [now, names] = [await this.deps.session.now(), named && new Set(named.map(mapKey))];
    return (await this.readers.at(proven)).filter(
      ({ user, key, until }) =>
        until > now &&
        (!names || names.has(mapKey(user))) &&
        (!proven.stream.quantumResistant || isQuantumResistant(key)),
    );
  }

  private whyNoKey(user: Buffer): string {
    return `${showUserKey(user)} has not joined ${quote(this.streamId, 250)} with a fitting key, or may not subscribe.`;
  }

  private inTurn<T>(work: () => Promise<T>): Promise<T> {
    return this.turns.take('', work);
  }
}

function namesOf(readers: Reader[]): string[] {
  return readers.map(({ user }) => showUserKey(user));
}
