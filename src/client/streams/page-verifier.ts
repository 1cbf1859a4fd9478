import { EMPTY, hex0x, mapKey } from '../../base/bytes.ts';
import { asValue, attempt, orThrow, Refusal } from '../../base/refusal.ts';
import { parseJson } from '../../base/text/json-shape.ts';
import { decode, decodeJson, encode, uint } from '../../codec/codec.ts';
import { list } from '../../codec/composite.ts';
import type { Accepted } from '../../events/messages.ts';
import { acceptanceOf, messageEvent } from '../../events/messages.ts';
import { readList, readObject } from '../../formats/ethereum/ethereum-json.ts';
import { type KeyType, PUBLIC, userKeyOf } from '../../formats/keys/key-types.ts';
import type { EncryptedMessage } from '../../formats/streams/message.ts';
import {
  type Acceptance,
  isEncrypted,
  type MessageRef,
  parseMessage,
  positionsIn,
  type Scheme,
} from '../../formats/streams/message.ts';
import { authenticAmong } from '../../formats/streams/verifier.ts';
import { leafHash } from '../../formats/transparency/merkle.ts';
import type { EntryHeader } from '../../log/entry.ts';
import { badProof, entryExcerpt, openExcerpt } from '../../log/entry-excerpt.ts';
import type { PageErasure } from '../../proofs/message-page.ts';
import {
  ERASURES_PER_PAGE_MAX,
  erasesRange,
  PAGE_MESSAGES_DEFAULT,
  pageErasure,
} from '../../proofs/message-page.ts';
import { badSignature, checkTerms } from '../../rules/messages/messages.ts';
import type { TrustedState } from '../trusted-state.ts';
import type { Keyring } from './keyring.ts';

/** A message whose signature, permission and place in its partition the client has checked. */
export type Message = Acceptance & {
  streamId: string;
  partition: number;
  timestamp: number;
  sequenceNumber: number;
  publisherId: string;
  msgChainId: string;
  prevMsgRef: MessageRef | null;
  contentType: 'json' | 'binary';
  content: Buffer;
  keyType: KeyType;
  scheme: Scheme;
  signature: string;
  /** JSON content, parsed. */
  data?: unknown;
  /** On an encrypted stream. `content` is then the plaintext, and `ciphertext` is what the publisher signed. */
  groupKeyId?: string;
  ciphertext?: Buffer;
};

/** The messages from position `from` up to `to` are erased. `reason` is empty if they had reached their retention. */
export type Erasure = {
  streamId: string;
  partition: number;
  from: number;
  to: number;
  erasedAt: number;
  byAge: boolean;
  reason: string;
};

/** A message whose place is proved, and which this reader cannot decrypt. */
export class UnreadableMessage extends Refusal {
  readonly partition: number;
  readonly position: number;
  readonly groupKeyId: string;
  declare readonly cause: Refusal;

  constructor(message: EncryptedMessage, position: number, cause: Refusal) {
    super(
      cause.reason,
      `The message at position ${position} of partition ${message.partition} cannot be read. ${cause.message}`,
      { cause },
    );
    this.partition = message.partition;
    this.position = position;
    this.groupKeyId = message.groupKeyId;
  }
}

/** What stands at some positions. Any other refusal is of something whose place is not proved. */
export type Verified = Message | Erasure | UnreadableMessage;

type ProvenTerms = Awaited<ReturnType<TrustedState['terms']>>;
type Claim = { event: Accepted; header: EntryHeader };

const TERMS_KEPT_MAX = 10_000;

/** Believes nothing of a page but what signatures and proofs show. */
export class PageVerifier {
  private readonly terms = new Map<string, ProvenTerms>();

  constructor(
    private readonly genesis: Buffer,
    private readonly state: TrustedState,
    private readonly part: { streamId: string; partition: number },
    /** Without it, ciphertext is delivered as it is. */
    private readonly keyring: (() => Promise<Keyring>) | null = null,
  ) {}

  /** The page's messages and erasures in order, or why each fails. It throws if proofs or keys cannot be fetched. */
  async verify(frame: Buffer): Promise<(Verified | Refusal)[]> {
    const page = attempt(() => {
      const json = readObject(parseJson(frame, 'The page'), 'page');
      const erased = decodeJson(list(pageErasure, ERASURES_PER_PAGE_MAX), json.erased ?? [], 'erased');
      return { claims: this.claimsIn(json), erased };
    });
    if (page instanceof Refusal) return [page];
    const { claims, erased } = page;
    const authentic = await authenticAmong(
      this.genesis,
      claims.flatMap((claim) => (claim instanceof Refusal ? [] : claim.event.message)),
    );
    const outcomes: (Verified | Refusal)[] = [];
    for (const claim of claims) {
      while (!(claim instanceof Refusal) && erased[0] && erased[0].from < claim.event.position)
        outcomes.push(await this.erasureIn(erased.shift() as PageErasure));
      if (claim instanceof Refusal) outcomes.push(claim);
      else if (!authentic.has(claim.event.message)) outcomes.push(badSignature(claim.event.message));
      else outcomes.push((await this.checkPermission(claim)) ?? (await this.open(claim)));
    }
    for (const erasure of erased) outcomes.push(await this.erasureIn(erasure));
    return outcomes;
  }

  private async open(claim: Claim): Promise<Message | UnreadableMessage> {
    const { message, position } = claim.event;
    if (!isEncrypted(message)) return delivered(claim, message.content);
    if (!this.keyring) return delivered(claim, null);
    const opened = await (await this.keyring()).decrypt(message);
    if (opened instanceof Refusal) return new UnreadableMessage(message, position, opened);
    return { ...delivered(claim, opened.plaintext), ciphertext: message.content };
  }

  /** A node could otherwise hide any message by calling it erased. */
  private async erasureIn({ from, to, proof }: PageErasure): Promise<Erasure | Refusal> {
    const { streamId, partition } = this.part;
    const unproved = badProof(
      `nothing shows that ${positionsIn({ partition, from, to })} ${to - from === 1 ? 'is' : 'are'} erased`,
    );
    const shown =
      proof &&
      attempt(() => ({
        header: openExcerpt(proof.entry),
        event: decode(messageEvent, proof.event, 'event'),
      }));
    if (!proof || !shown || shown instanceof Refusal) return unproved;
    const { header, event } = shown;
    const holds =
      event.type === 'MessagesErased' &&
      header.genesis.equals(this.genesis) &&
      proof.entry.leaves.some(({ hash }) => hash.equals(leafHash(proof.event))) &&
      event.streamId === streamId &&
      event.partition === partition &&
      erasesRange(event, { from, to });
    const terms = holds ? await this.termsAt(header, null) : unproved;
    if (terms instanceof Refusal) return terms;
    if (!holds || !terms.isMember) return unproved;
    return { streamId, partition, from, to, erasedAt: header.time, byAge: event.byAge, reason: event.reason };
  }

  private claimsIn({ messages, proofs = [] }: Record<string, unknown>): (Claim | Refusal)[] {
    const headers = new Map<string, EntryHeader>();
    for (const json of readList(proofs, 'proofs', PAGE_MESSAGES_DEFAULT)) {
      // The messages of an entry that fails find no header below.
      attempt(() => {
        const excerpt = decodeJson(entryExcerpt, json, 'proof');
        const header = openExcerpt(excerpt);
        for (const { hash } of header.genesis.equals(this.genesis) ? excerpt.leaves : [])
          headers.set(mapKey(hash), header);
      });
    }
    return readList(messages, 'messages', 2 * PAGE_MESSAGES_DEFAULT).map((json) =>
      attempt(() => {
        const message = orThrow(parseMessage(json));
        const { position, gap } = json as Acceptance;
        const event = acceptanceOf(message, decodeJson(uint, position, 'position'), gap === true);
        const header = headers.get(mapKey(leafHash(encode(messageEvent, event))));
        if (!header)
          throw badProof(`the message at position ${position} is in no entry that a member signed`);
        if (message.streamId !== this.part.streamId || message.partition !== this.part.partition)
          throw badProof('the message is of another stream or partition');
        return { event, header };
      }),
    );
  }

  private async checkPermission({ event: { message }, header }: Claim): Promise<Refusal | null> {
    const terms = await this.termsAt(header, message.publisherId);
    if (terms instanceof Refusal) return terms;
    return terms.isMember
      ? checkTerms(message, terms, header.time)
      : badProof(`its entry is signed by ${hex0x(header.signer)}, who was no member`);
  }

  private async termsAt(
    { signer, ledgerIndex }: EntryHeader,
    publisherId: Buffer | null,
  ): Promise<ProvenTerms | Refusal> {
    const name = `${ledgerIndex} ${mapKey(signer)}${mapKey(publisherId ?? EMPTY)}`;
    const { streamId } = this.part;
    const terms =
      this.terms.get(name) ??
      (await this.state
        .terms({ streamId, userKey: publisherId ? userKeyOf(publisherId) : PUBLIC, signer, ledgerIndex })
        .catch(asValue));
    if (terms instanceof Refusal) return terms.isTransient ? Promise.reject(terms) : terms;
    if (this.terms.size >= TERMS_KEPT_MAX) this.terms.clear();
    this.terms.set(name, terms);
    return terms;
  }
}

/** `plaintext` is null for a message that stays encrypted. */
function delivered({ event: { message, position, gap }, header }: Claim, plaintext: Buffer | null): Message {
  const data = plaintext && message.contentType === 'json' ? { data: JSON.parse(plaintext.toString()) } : {};
  return {
    ...message,
    content: plaintext ?? message.content,
    publisherId: hex0x(message.publisherId),
    signature: hex0x(message.signature),
    position,
    acceptedAt: header.time,
    gap,
    ...data,
  };
}
