import { hex, hex0x, keccak256 } from '../base/bytes.ts';
import { asValue, orThrow, Refusal } from '../base/refusal.ts';
import { decodeJson } from '../codec/codec.ts';
import type { ContractName } from '../formats/ethereum/contracts.ts';
import { ZERO_ADDRESS } from '../formats/ethereum/contracts.ts';
import { readObject } from '../formats/ethereum/ethereum-json.ts';
import { StateReader } from '../formats/ethereum/state-proof.ts';
import { type NodeSource, nodesOfProof } from '../formats/ethereum/trie.ts';
import { verifyConsistency } from '../formats/transparency/merkle.ts';
import type { Checkpoint } from '../formats/transparency/signed-note.ts';
import { hashes } from '../log/entry.ts';
import { badProof } from '../log/entry-excerpt.ts';
import {
  provenTerms,
  type StateEvidence,
  stateEvidence,
  type TermsQuestion,
  type TrustedHead,
  verifyHead,
} from '../proofs/witnessed-head.ts';
import type { Stream } from '../rules/ledger/streams/registry.ts';
import { Registry, streamNotFound } from '../rules/ledger/streams/registry.ts';
import { withQuery } from './api-client.ts';
import { ANSWER_MS_MAX, type Session } from './session.ts';

const NODES_KEPT_MAX = 20_000;

/** The ledger's state, as far as members have signed for it and proofs bear it out. */
export class TrustedState {
  private head: TrustedHead | null = null;
  /** By hash, so that what one root shares with the next need not be fetched again. */
  private readonly known = new Map<string, Buffer>();
  private readonly nodes: NodeSource = {
    get: async (hash) => this.known.get(hash) ?? Promise.reject(badProof(`it lacks trie node ${hash}`)),
  };

  constructor(private readonly session: Session) {}

  /**
   * Asks a node for evidence, and returns its head and state if they lead back to genesis. They must also
   * extend the latest that this client had when it asked, so a client never goes back.
   */
  async fetch(
    ask: () => Promise<unknown>,
  ): Promise<{ head: TrustedHead; evidence: StateEvidence; state: StateReader }> {
    const before = this.head;
    const evidence = decodeJson(stateEvidence, await ask(), 'evidence');
    const nodes = nodesOfProof(evidence.nodes);
    const head = await verifyHead(await this.session.genesis(), evidence.head, nodes);
    if (before) await this.requireExtends(before.checkpoint, head.checkpoint);
    if (head.checkpoint.size >= (this.head?.checkpoint.size ?? 0)) this.head = head;
    if (this.known.size > NODES_KEPT_MAX) this.known.clear();
    for (const node of evidence.nodes) this.known.set(hex(keccak256(node)), node);
    return { head, evidence, state: new StateReader(nodes, head.stateRoot) };
  }

  async read(contract: ContractName, slot: Buffer): Promise<bigint> {
    const { state } = await this.fetch(() =>
      this.session.api.get(withQuery('/skep/checkpoint', { contract, slots: hex0x(slot) })),
    );
    return state.read(contract, slot);
  }

  async requireExtends(earlier: Checkpoint, later: Checkpoint): Promise<void> {
    if (!earlier.genesis.equals(later.genesis))
      throw badProof(`the earlier checkpoint is of the cluster ${hex(earlier.genesis)}`);
    if (earlier.size > later.size)
      throw badProof(`the ledger had ${earlier.size} entries, and now has ${later.size}`);
    const path = withQuery('/skep/logs/ledger/proof', { from: earlier.size, size: later.size });
    const { proof } =
      earlier.size === later.size
        ? { proof: [] }
        : readObject(await this.session.api.get(path, { silenceMs: ANSWER_MS_MAX }), 'answer');
    if (!verifyConsistency(earlier, later, decodeJson(hashes, proof, 'proof')))
      throw badProof('the ledger does not extend the earlier checkpoint, so its history was rewritten');
  }

  /** The stream's settings in the latest state. */
  async stream(streamId: string): Promise<Stream> {
    return (await this.streamWithState(streamId)).stream;
  }

  /** `state` can also tell the digest of an encrypted stream's readers. */
  async streamWithState(
    streamId: string,
  ): Promise<{ stream: Stream; state: StateReader; ledgerIndex: number }> {
    const path = withQuery('/skep/streams/proof', {
      stream: streamId,
      user: 'public',
      signer: hex(ZERO_ADDRESS),
      at: Number.MAX_SAFE_INTEGER,
    });
    const { head, state } = await this.fetch(() => this.session.api.get(path, { silenceMs: ANSWER_MS_MAX }));
    const stream = orThrow((await new Registry(state).stream(streamId)) ?? streamNotFound(streamId));
    return { stream, state, ledgerIndex: head.checkpoint.size - 1 };
  }

  async terms(question: TermsQuestion): ReturnType<typeof provenTerms> {
    const { streamId: stream, userKey, signer, ledgerIndex } = question;
    if (this.head && this.head.checkpoint.size > ledgerIndex) {
      const known = await provenTerms(new StateReader(this.nodes, this.head.stateRoot), question).catch(
        asValue,
      );
      if (!(known instanceof Refusal)) return known;
    }
    const path = withQuery('/skep/streams/proof', {
      stream,
      user: hex(userKey),
      signer: hex(signer),
      at: ledgerIndex,
    });
    const { head, state } = await this.fetch(() => this.session.api.get(path, { silenceMs: ANSWER_MS_MAX }));
    if (head.checkpoint.size <= ledgerIndex) throw badProof('the state is older than the entry');
    return provenTerms(state, question);
  }
}
