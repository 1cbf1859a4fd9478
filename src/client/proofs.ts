import { hex, hex0x } from '../base/bytes.ts';
import { asValue, Refusal } from '../base/refusal.ts';
import { readList, readObject } from '../formats/ethereum/ethereum-json.ts';
import { ADDRESS_BYTES, addressIn, parseLocation, parseReference } from '../formats/swarm/chunk.ts';
import { loadHasher } from '../formats/swarm/hasher.ts';
import {
  formatVerifierKey,
  noteKeyOf,
  originOf,
  parseCheckpoint,
  parseVerifierKey,
  tidyCheckpoint,
} from '../formats/transparency/signed-note.ts';
import { badProof } from '../log/entry-excerpt.ts';
import { chunksForPlaintext } from '../proofs/encrypted-file.ts';
import type { ByteRange } from '../proofs/file-range.ts';
import { checkReceipt } from '../proofs/receipt.ts';
import type { Receipt } from '../proofs/receipt-format.ts';
import { formatReceipt, RECEIPT_VERSION, receiptFromJson } from '../proofs/receipt-format.ts';
import type { Statement } from '../proofs/statement.ts';
import { custodyWarningsOf } from '../proofs/statement.ts';
import type { Query } from './api-client.ts';
import { withQuery } from './api-client.ts';
import { verifiedChunks } from './chunk-source.ts';
import type { Session } from './session.ts';
import type { TrustedState } from './trusted-state.ts';

export type SavedCheckpoint = {
  /** The signed note. Keep it, to hold later histories against. */
  checkpoint: string;
  genesis: string;
  size: number;
  root: string;
  stateRoot: string;
  /** The signers' public keys, for other implementations of signed notes. */
  verifierKeys: string[];
  members: number;
  /** Logs whose latest entries it does not cover, because their nodes did not answer. */
  unanchored: string[];
};

/** With `erasure`, the receipt is for the message's erasure. */
type MessagePlace = {
  streamId: string;
  partition?: number | undefined;
  position: number;
  erasure?: boolean | undefined;
};

export type LogKey = { origin: string; verifierKey: string };

export type ReceiptOptions = {
  /** A checkpoint that the verifier has kept. The receipt then proves that its history extends that. */
  since?: string | undefined;
  /**
   * Hears of what the receipt lacks, such as a witness's word, and of a file that the cluster no longer has.
   */
  onWarning?: ((warning: string) => void) | undefined;
};

/** Checkpoints and receipts. Each is verified before it is handed over. */
export class Proofs {
  constructor(
    private readonly session: Session,
    private readonly state: TrustedState,
  ) {}

  /** With `since`, an earlier checkpoint, it throws unless the ledger extends that. */
  async checkpoint({
    since,
    anchor = true,
  }: {
    since?: string | undefined;
    anchor?: boolean;
  } = {}): Promise<SavedCheckpoint> {
    const { api } = this.session;
    let unanchored: string[] = [];
    const {
      head: { checkpoint, stateRoot, members },
      evidence: { head },
    } = await this.state.fetch(async () => {
      const { unanchored: told = [], ...json } = await api.retrying(() =>
        api.json<{ unanchored?: string[] }>(anchor ? 'POST' : 'GET', '/skep/checkpoint'),
      );
      unanchored = told;
      return json;
    });
    if (since !== undefined)
      await this.state.requireExtends(parseCheckpoint(tidyCheckpoint(since)), checkpoint);
    return {
      checkpoint: head.checkpoint,
      genesis: hex(checkpoint.genesis),
      size: checkpoint.size,
      root: hex(checkpoint.root),
      stateRoot: hex0x(stateRoot),
      verifierKeys: head.witnesses.map((member) => formatVerifierKey(noteKeyOf(member))),
      members,
      unanchored,
    };
  }

  /** For a reference or a `reference/path`, or for its bytes from `start` up to, and without, `end`. */
  async fileReceipt(location: string, range?: ByteRange, options: ReceiptOptions = {}): Promise<string> {
    const { reference, path } = parseLocation(location);
    if (reference.length > ADDRESS_BYTES && (range || path)) throw wouldDiscloseKey();
    const address = hex(addressIn(reference));
    const { receipt, statement } = await this.receipt(
      `/skep/receipts/${address}`,
      { path: path || null, range: rangeQuery(range) },
      {},
      options,
    );
    const isWanted =
      statement.kind === 'file' &&
      statement.reference === address &&
      (statement.path ?? '') === path &&
      isForRange(receipt, range, statement.size);
    if (!isWanted) throw otherReceipt();
    return formatReceipt(await this.withEncryptedChunks(receipt, reference, statement.size ?? 0, options));
  }

  /** The receipt of the erasure of a file that was stored by its reference. */
  async erasureReceipt(reference: string, options: ReceiptOptions = {}): Promise<string> {
    const address = hex(addressIn(parseReference(reference)));
    const route = `/skep/receipts/${address}`;
    const { receipt, statement } = await this.receipt(route, { erasure: true }, {}, options);
    const isWanted =
      statement.kind === 'erasure' && statement.erased.some(({ references }) => references.includes(address));
    if (!isWanted) throw otherReceipt();
    return formatReceipt(receipt);
  }

  /**
   * The node is not given the key, so the client finds the chunks that tie the plaintext to the reference.
   * @internal
   */
  async withEncryptedChunks(
    receipt: Receipt,
    reference: Buffer,
    size: number,
    { onWarning }: ReceiptOptions,
  ): Promise<Receipt> {
    if (reference.length === ADDRESS_BYTES || receipt.skepReceipt < 2) return receipt;
    const fetch = await verifiedChunks(this.session.api);
    const chunks = await chunksForPlaintext(reference, size, fetch).catch(asValue);
    const encrypted = chunks instanceof Refusal ? [] : chunks;
    if (encrypted.length === 0)
      onWarning?.(
        `The plaintext cannot be checked with this receipt. ${chunks instanceof Refusal ? chunks.message : 'That works for encrypted files of up to 11 MiB.'}`,
      );
    return { ...receipt, encrypted };
  }

  async messageReceipt(
    { streamId: stream, partition = 0, position, erasure = false }: MessagePlace,
    options: ReceiptOptions = {},
  ): Promise<string> {
    const streamId = await this.session.streamId(stream);
    const headers = await this.session.readerHeaders(streamId);
    const { receipt, statement } = await this.receipt(
      '/skep/receipts',
      { stream: streamId, partition, position, erasure: erasure || undefined },
      headers,
      options,
    );
    const shown =
      statement.kind === 'message'
        ? { ...statement, from: statement.position, to: statement.position + 1 }
        : statement.kind === 'erasure' && statement.messages;
    const isWanted =
      shown &&
      erasure === (statement.kind === 'erasure') &&
      shown.streamId === streamId &&
      shown.partition === partition &&
      shown.from <= position &&
      position < shown.to;
    if (!isWanted) throw otherReceipt();
    return formatReceipt(receipt);
  }

  /** The ledger's origin and its lasting key, for a witness's operator. The key is the node's word. */
  async logKey(): Promise<LogKey> {
    const { verifierKey } = await this.session.api.get<LogKey>('/skep/witness/key');
    const origin = originOf(await this.session.genesis());
    if (parseVerifierKey(String(verifierKey))?.name !== origin)
      throw badProof("the node gave a key that is not named after this cluster's ledger");
    return { origin, verifierKey };
  }

  /**
   * Fetches a receipt and verifies it. The caller checks that it is for what was asked.
   * @internal
   */
  async receipt(
    route: string,
    query: Query,
    headers: Record<string, string>,
    { since: kept, onWarning }: ReceiptOptions,
  ): Promise<{ receipt: Receipt; statement: Statement }> {
    const since = kept === undefined ? undefined : parseCheckpoint(tidyCheckpoint(kept));
    const path = withQuery(route, { ...query, version: RECEIPT_VERSION, since: since?.size });
    const answer = readObject(await this.session.api.get(path, { headers }), 'answer');
    // A node of release 1 answers with the receipt alone.
    const receipt = receiptFromJson(answer.receipt ?? answer);
    const statement = await checkReceipt(receipt, await this.session.genesis(), {
      hasher: await loadHasher(),
      since,
    });
    const told = readList(answer.warnings ?? [], 'warnings', 16).map(String);
    for (const warning of new Set([
      ...told,
      ...(statement.custody ? custodyWarningsOf(statement.custody) : []),
    ]))
      onWarning?.(warning);
    return { receipt, statement };
  }
}

export function otherReceipt(): Refusal {
  return badProof('the node gave a receipt for something else');
}

export function wouldDiscloseKey(): Refusal {
  return new Refusal(
    'not_built',
    'A receipt for part of an encrypted upload would disclose its key. Ask for one of the whole.',
  );
}

export function rangeQuery(range: ByteRange | undefined): string | undefined {
  return range && `${range.start}-${range.end < Number.MAX_SAFE_INTEGER ? range.end - 1 : ''}`;
}

export function isForRange(
  { range: given }: Receipt,
  asked: ByteRange | undefined,
  size: number | null,
): boolean {
  if (!asked || !given) return !asked && !given;
  return given.start === asked.start && given.end === Math.min(asked.end, size ?? given.end);
}
