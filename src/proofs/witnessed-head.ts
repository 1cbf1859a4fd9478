import { hex, hex0x } from '../base/bytes.ts';
import { account, base64Blob, hash32, signature, text, type Value } from '../codec/codec.ts';
import { list, struct } from '../codec/composite.ts';
import { witnessDigest } from '../events/sync-statements.ts';
import { MEMBER_SLOTS } from '../formats/ethereum/contracts.ts';
import { StateReader } from '../formats/ethereum/state-proof.ts';
import type { NodeSource } from '../formats/ethereum/trie.ts';
import { isSignedBy } from '../formats/keys/identity.ts';
import { leafHash, verifyInclusion } from '../formats/transparency/merkle.ts';
import {
  hasSigned,
  NOTE_BYTES_MAX,
  parseCheckpoint,
  type SignedCheckpoint,
} from '../formats/transparency/signed-note.ts';
import { encodedHeader, hashes, headerOf } from '../log/entry.ts';
import { badProof } from '../log/entry-excerpt.ts';
import { LEDGER } from '../log/names.ts';
import type { StateSlots } from '../rules/ledger/history.ts';
import { tenureOf } from '../rules/ledger/members.ts';
import { Registry } from '../rules/ledger/streams/registry.ts';
import { type Terms, termsOf } from '../rules/messages/messages.ts';

export const WITNESSES_MAX = 5;
const QUORUM_MAX = 3;

export const trieNodes = list(base64Blob(1024), 4096);

/** Leads from a genesis hash to a state root, by way of a checkpoint that members have signed. */
export const witnessedHead = struct({
  genesisHeader: encodedHeader,
  checkpoint: text(NOTE_BYTES_MAX),
  /** `admission` is the cluster key's signature. */
  witnesses: list(struct({ signer: account, checkpointKey: hash32, admission: signature }), WITNESSES_MAX),
  /** Of the checkpoint's last entry, with its inclusion proof. */
  header: encodedHeader,
  path: hashes,
});
export type WitnessedHead = Value<typeof witnessedHead>;

export type TrustedHead = {
  checkpoint: SignedCheckpoint;
  time: number;
  foundedAt: number;
  stateRoot: Buffer;
  witnesses: Buffer[];
  /** How many members stored chunks at that point. */
  members: number;
};

/** A majority of the storing members, but no more than three, so that proofs stay small. */
export function quorumOf(members: number): number {
  return Math.min(QUORUM_MAX, Math.floor(members / 2) + 1);
}

/** Throws unless every witness was admitted by the cluster key of genesis, and still stores at this head. */
export async function verifyHead(
  genesis: Buffer,
  head: WitnessedHead,
  nodes: NodeSource,
): Promise<TrustedHead> {
  if (!leafHash(head.genesisHeader).equals(genesis)) {
    throw badProof(`it is of the cluster ${hex(leafHash(head.genesisHeader))}, not of ${hex(genesis)}`);
  }
  const { signer: wallet, time: foundedAt } = headerOf({ header: head.genesisHeader });
  const checkpoint = parseCheckpoint(head.checkpoint);
  const { log, index, time, stateRoot } = headerOf(head);
  const isLast =
    log === LEDGER &&
    index === checkpoint.size - 1 &&
    verifyInclusion(leafHash(head.header), index, checkpoint, head.path);
  if (!checkpoint.genesis.equals(genesis) || !isLast || !stateRoot)
    throw badProof('the state root is not that of the checkpoint');

  const state = new StateReader(nodes, stateRoot);
  const witnesses = head.witnesses.map(({ signer }) => signer);
  // Signature lines of other keys are passed over, as signed-note asks.
  if (witnesses.length === 0 || new Set(witnesses.map(hex)).size !== witnesses.length)
    throw badProof('it names no member as a signer, or one twice');
  for (const witness of head.witnesses) {
    const name = hex0x(witness.signer);
    if (!isSignedBy(wallet, witnessDigest(genesis, witness), witness.admission))
      throw badProof(`the cluster never admitted ${name}`);
    if (!(await tenureOf(state, witness.signer)).storing)
      throw badProof(`${name} was no storing member at the checkpoint`);
    if (!hasSigned(witness, checkpoint)) throw badProof(`${name} did not sign the checkpoint`);
  }
  return {
    checkpoint,
    time,
    foundedAt,
    stateRoot,
    witnesses,
    members: Number(await state.read('members', MEMBER_SLOTS.storingCount)),
  };
}

export async function wasMemberAt(state: StateSlots, signer: Buffer, ledgerIndex: number): Promise<boolean> {
  const { joined, ended } = await tenureOf(state, signer);
  return joined > 0 && joined <= ledgerIndex && (ended === 0 || ended > ledgerIndex);
}

/** A head, and the trie nodes that answer one question about its state. */
export const stateEvidence = struct({ head: witnessedHead, nodes: trieNodes });
export type StateEvidence = Value<typeof stateEvidence>;

export type TermsQuestion = { streamId: string; userKey: Buffer; signer: Buffer; ledgerIndex: number };

/** What a subscriber needs to know of a message's entry. A node runs it to see which nodes that takes. */
export async function provenTerms(
  state: StateSlots,
  { streamId, userKey, signer, ledgerIndex }: TermsQuestion,
): Promise<Terms & { isMember: boolean }> {
  return {
    ...(await termsOf(new Registry(state, ledgerIndex), streamId, userKey)),
    isMember: await wasMemberAt(state, signer, ledgerIndex),
  };
}
