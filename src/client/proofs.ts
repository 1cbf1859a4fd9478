import { hex, hex0x, parseHex } from '../base/bytes.ts';
import { Refusal } from '../base/refusal.ts';
import { decodeJson } from '../codec/codec.ts';
import { ADDRESS_BYTES, addressIn, parseLocation } from '../formats/swarm/chunk.ts';
import { loadHasher } from '../formats/swarm/hasher.ts';
import { verifyConsistency } from '../formats/transparency/merkle.ts';
import { type Checkpoint, parseCheckpoint, verifierKeyOf } from '../formats/transparency/signed-note.ts';
import { hashes } from '../log/entry.ts';
import { badProof } from '../log/entry-excerpt.ts';
import type { ByteRange, Content } from '../proofs/file-range.ts';
import {
  checkReceipt,
  contentOfBytes,
  formatReceipt,
  parseReceipt,
  receipt,
  type Statement,
} from '../proofs/receipt.ts';
import { withQuery } from './api-client.ts';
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

/** Checks a receipt with no network, against the content too if that is given. Throws unless it holds. */
export async function verifyReceipt(
  text: string,
  { genesis, content }: { genesis: string; content?: Uint8Array | Content },
): Promise<Statement> {
  const means = {
    content: content instanceof Uint8Array ? contentOfBytes(content) : content,
    hasher: await loadHasher(),
  };
  return checkReceipt(parseReceipt(text), parseHex(genesis, 32, 'genesis hash'), means);
}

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
    const { unanchored = [], ...json } = await api.retrying(() =>
      api.json<{ unanchored?: string[] }>(anchor ? 'POST' : 'GET', '/skep/checkpoint'),
    );
    const {
      head: { checkpoint, stateRoot, members },
      evidence: { head },
    } = await this.state.adopt(json);
    if (since !== undefined) await this.requireExtends(parseCheckpoint(since), checkpoint);
    return {
      checkpoint: head.checkpoint,
      genesis: hex(checkpoint.genesis),
      size: checkpoint.size,
      root: hex(checkpoint.root),
      stateRoot: hex0x(stateRoot),
      verifierKeys: head.witnesses.map(verifierKeyOf),
      members,
      unanchored,
    };
  }

  /** For a reference or a `reference/path`, or for its bytes from `start` up to, and without, `end`. */
  async fileReceipt(location: string, range?: ByteRange): Promise<string> {
    const { reference, path } = parseLocation(location);
    if (reference.length > ADDRESS_BYTES && (range || path)) {
      throw new Refusal(
        'not_built',
        'A receipt for part of an encrypted upload would disclose its key. Ask for one of the whole.',
      );
    }
    const address = hex(addressIn(reference));
    const bytes = range && `${range.start}-${range.end < Number.MAX_SAFE_INTEGER ? range.end - 1 : ''}`;
    return this.receipt(
      withQuery(`/skep/receipts/${address}`, { path: path || null, range: bytes }),
      {},
      (statement) =>
        statement.kind === 'file' && statement.reference === address && (statement.path ?? '') === path,
    );
  }

  async messageReceipt({
    streamId: stream,
    partition = 0,
    position,
  }: {
    streamId: string;
    partition?: number;
    position: number;
  }): Promise<string> {
    const streamId = await this.session.streamId(stream);
    return this.receipt(
      withQuery('/skep/receipts', { stream: streamId, partition, position }),
      await this.session.readerHeaders(streamId),
      (statement) =>
        statement.kind === 'message' &&
        statement.streamId === streamId &&
        statement.partition === partition &&
        statement.position === position,
    );
  }

  private async receipt(
    path: string,
    headers: Record<string, string>,
    isWanted: (statement: Statement) => boolean,
  ): Promise<string> {
    const proof = decodeJson(receipt, await this.session.api.get(path, { headers }), 'receipt');
    if (!isWanted(await checkReceipt(proof, await this.session.genesis(), { hasher: await loadHasher() })))
      throw badProof('the node gave a receipt for something else');
    return formatReceipt(proof);
  }

  private async requireExtends(earlier: Checkpoint, later: Checkpoint): Promise<void> {
    if (!earlier.genesis.equals(later.genesis))
      throw badProof(`the earlier checkpoint is of the cluster ${hex(earlier.genesis)}`);
    if (earlier.size > later.size)
      throw badProof(`the ledger had ${earlier.size} entries, and now has ${later.size}`);
    const { proof } = await this.session.api.get<{ proof: unknown }>(
      withQuery('/skep/logs/ledger/proof', { from: earlier.size, size: later.size }),
    );
    if (!verifyConsistency(earlier, later, decodeJson(hashes, proof, 'proof')))
      throw badProof('the ledger does not extend the earlier checkpoint, so its history was rewritten');
  }
}
