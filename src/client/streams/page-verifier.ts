import { hex0x, mapKey } from '../../base/bytes.ts';
import { asValue, attempt, orThrow, Refusal } from '../../base/refusal.ts';
import { parseJson } from '../../base/text/json-shape.ts';
import { decodeJson, encode, uint } from '../../codec/codec.ts';
import type { MessageLogEvent } from '../../events/messages.ts';
import { messageEvent } from '../../events/messages.ts';
import { readList, readObject } from '../../formats/ethereum/ethereum-json.ts';
import { type KeyType, userKeyOf } from '../../formats/keys/key-types.ts';
import {
  type Acceptance,
  type MessageRef,
  parseMessage,
  type Scheme,
} from '../../formats/streams/message.ts';
import { authenticAmong } from '../../formats/streams/verifier.ts';
import { leafHash } from '../../formats/transparency/merkle.ts';
import type { EntryHeader } from '../../log/entry.ts';
import { badProof, entryExcerpt, openExcerpt } from '../../log/entry-excerpt.ts';
import { PAGE_MESSAGES_DEFAULT } from '../../proofs/message-page.ts';
import { badSignature, checkTerms } from '../../rules/messages/messages.ts';
import type { TrustedState } from '../trusted-state.ts';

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
};

type Claim = { event: MessageLogEvent; header: EntryHeader };

const TERMS_KEPT_MAX = 10_000;

/** Believes nothing of a page but what signatures and proofs show. */
export class PageVerifier {
  private readonly terms = new Map<string, Awaited<ReturnType<TrustedState['terms']>>>();

  constructor(
    private readonly genesis: Buffer,
    private readonly state: TrustedState,
    private readonly part: { streamId: string; partition: number },
  ) {}

  /** Each message of the page, or why it fails. It throws if the proofs cannot be fetched. */
  async verify(frame: Buffer): Promise<(Message | Refusal)[]> {
    const claims = attempt(() => this.claimsIn(frame));
    if (claims instanceof Refusal) return [claims];
    const authentic = await authenticAmong(
      this.genesis,
      claims.flatMap((claim) => (claim instanceof Refusal ? [] : claim.event.message)),
    );
    const outcomes: (Message | Refusal)[] = [];
    for (const claim of claims) {
      if (claim instanceof Refusal) outcomes.push(claim);
      else if (!authentic.has(claim.event.message)) outcomes.push(badSignature(claim.event.message));
      else outcomes.push((await this.checkPermission(claim)) ?? delivered(claim));
    }
    return outcomes;
  }

  private claimsIn(frame: Buffer): (Claim | Refusal)[] {
    const { messages, proofs = [] } = readObject(parseJson(frame, 'The page'), 'page');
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
        const event: MessageLogEvent = {
          type: 'MessageAccepted',
          position: decodeJson(uint, position, 'position'),
          gap: gap === true,
          message,
        };
        const header = headers.get(mapKey(leafHash(encode(messageEvent, event))));
        if (!header)
          throw badProof(`the message at position ${position} is in no entry that a member signed`);
        if (message.streamId !== this.part.streamId || message.partition !== this.part.partition)
          throw badProof('the message is of another stream or partition');
        return { event, header };
      }),
    );
  }

  private async checkPermission({
    event: { message },
    header: { signer, ledgerIndex, time },
  }: Claim): Promise<Refusal | null> {
    const name = `${ledgerIndex} ${mapKey(signer)}${mapKey(message.publisherId)}`;
    const terms =
      this.terms.get(name) ??
      (await this.state
        .terms({ streamId: message.streamId, userKey: userKeyOf(message.publisherId), signer, ledgerIndex })
        .catch(asValue));
    if (terms instanceof Refusal) return terms.isTransient ? Promise.reject(terms) : terms;
    if (this.terms.size >= TERMS_KEPT_MAX) this.terms.clear();
    this.terms.set(name, terms);
    return terms.isMember
      ? checkTerms(message, terms, time)
      : badProof(`its entry is signed by ${hex0x(signer)}, who was no member`);
  }
}

function delivered({ event: { message, position, gap }, header }: Claim): Message {
  const data = message.contentType === 'json' ? { data: JSON.parse(message.content.toString()) } : {};
  return {
    ...message,
    publisherId: hex0x(message.publisherId),
    signature: hex0x(message.signature),
    position,
    acceptedAt: header.time,
    gap,
    ...data,
  };
}
