import { hex, hex0x } from '../base/bytes.ts';
import { Refusal } from '../base/refusal.ts';
import type { Codec } from '../codec/codec.ts';
import { decode } from '../codec/codec.ts';
import { ledgerEvent } from '../events/ledger.ts';
import type { MessageLogEvent } from '../events/messages.ts';
import { isMessageLog, messageEvent } from '../events/messages.ts';
import type { StampEvent } from '../events/stamps.ts';
import { isStampLog, stampEvent } from '../events/stamps.ts';
import type { VaultEvent } from '../events/vaults.ts';
import { isVaultLog, vaultEvent } from '../events/vaults.ts';
import { StateReader } from '../formats/ethereum/state-proof.ts';
import { nodesOfProof } from '../formats/ethereum/trie.ts';
import { recoverSigner } from '../formats/keys/identity.ts';
import type { FileRoot } from '../formats/swarm/splitter.ts';
import { leafHash, verifyConsistency, verifyInclusion } from '../formats/transparency/merkle.ts';
import type { Checkpoint, TreeHead } from '../formats/transparency/signed-note.ts';
import { parseCheckpoint } from '../formats/transparency/signed-note.ts';
import type { EntryHeader } from '../log/entry.ts';
import { headerOf } from '../log/entry.ts';
import type { EntryExcerpt } from '../log/entry-excerpt.ts';
import { badProof, openExcerpt } from '../log/entry-excerpt.ts';
import { backdating, isoTime } from '../log/entry-time.ts';
import type { StateSlots } from '../rules/ledger/history.ts';
import { anchorOf } from '../rules/ledger/logs.ts';
import { checkErasureOfMessages, checkMessage } from './message-subjects.ts';
import type { AttestedCheckpoint, Trust } from './outside-parties.ts';
import { requireTrust } from './outside-parties.ts';
import type { Receipt } from './receipt-format.ts';
import { digestOfCustody } from './receipt-format.ts';
import type { Given } from './receipt-subjects.ts';
import { checkFile } from './receipt-subjects.ts';
import type { CustodyReport, Proved, Statement, Subject } from './statement.ts';
import { scopeOf } from './statement.ts';
import type { Dated } from './vault-subjects.ts';
import { checkErasureOf, checkObject } from './vault-subjects.ts';
import type { TrustedHead } from './witnessed-head.ts';
import { quorumOf, verifyHead, wasMemberAt } from './witnessed-head.ts';

/** `since` is a checkpoint that the verifier has kept, which the receipt's history must extend. */
export type Means = Given & Trust & { since?: Checkpoint | undefined };

/** Needs nothing but the receipt, the genesis hash and what the verifier brings. Throws unless all holds. */
export async function checkReceipt(
  proof: Receipt,
  genesis: Buffer,
  means: Means,
  nodes = nodesOfProof(proof.nodes),
): Promise<Statement> {
  const head = await verifyHead(genesis, proof.head, nodes);
  const { checkpoint, witnesses, members } = head;
  if (witnesses.length < quorumOf(members))
    throw badProof(
      `${witnesses.length} of ${members} members signed the checkpoint, and it takes ${quorumOf(members)}`,
    );
  const state = new StateReader(nodes, head.stateRoot);
  const header = openEvent(proof.entry, proof.event, genesis);
  const anchor = await anchorOf(state, header.log);
  if (!verifyInclusion(leafHash(proof.entry.header), header.index, anchor, proof.path))
    throw badProof('the entry is not in the log that the ledger anchors');
  await checkTime(proof, header, head, state);
  checkSince(proof, checkpoint, means.since);
  const word = await requireTrust(means, attestedCheckpointsOf(proof, header, checkpoint));

  const { subject, file } = await checkSubject(proof, header, anchor, means);
  const proved: Proved = {
    ...subject,
    genesis: hex(genesis),
    acceptedAt: isoTime(header.time),
    existedBy: word.time === null ? null : isoTime(word.time),
    attestedBy: word.parties,
    log: header.log,
    index: header.index,
    signer: hex0x(header.signer),
    checkpoint: {
      size: checkpoint.size,
      root: hex(checkpoint.root),
      witnesses: witnesses.map(hex0x),
      members,
    },
    since: means.since?.size ?? null,
    contentChecked: means.content !== undefined,
    custody: file && (await custodyOf(proof, file, checkpoint, state)),
  };
  return { ...proved, ...scopeOf(proved, proof) };
}

/** The header of the entry that is shown to hold this event. */
function openEvent(excerpt: EntryExcerpt, event: Buffer, genesis: Buffer): EntryHeader {
  const header = openExcerpt(excerpt);
  const [leaf, another] = excerpt.leaves;
  if (another || !leaf?.hash.equals(leafHash(event))) throw badProof('the event is not the one in the entry');
  if (!header.genesis.equals(genesis)) throw badProof('the entry is of another cluster');
  return header;
}

/** Each kind of log vouches only for its own kind of thing. */
async function checkSubject(
  proof: Receipt,
  header: EntryHeader,
  anchor: TreeHead,
  means: Means,
): Promise<{ subject: Subject; file: FileRoot | null }> {
  const { log, time, genesis } = header;
  const codec: Codec<VaultEvent | StampEvent | MessageLogEvent> | null = isVaultLog(log)
    ? vaultEvent
    : isStampLog(log)
      ? stampEvent
      : isMessageLog(log)
        ? messageEvent
        : null;
  const event = codec && decode(codec, proof.event, 'receipt.event');
  if (proof.lock && event?.type !== 'VersionStored') throw badProof('it shows a lock, and is for no object');
  if (proof.parts && !isVaultLog(log)) throw badProof('it lists parts, and is for no object');
  if (means.groupKey && event?.type !== 'EncryptedMessageAccepted')
    throw badProof('a group key was given, and it is for no encrypted message');
  switch (event?.type) {
    case 'UploadCompleted':
      return checkFile(event, proof, means);
    case 'VersionStored':
      return checkObject({ event, time }, lockOf(proof, header, anchor), proof, means);
    case 'MessagesErased':
      return { subject: checkErasureOfMessages(event, proof, means), file: null };
    case 'MessageAccepted':
    case 'EncryptedMessageAccepted':
      return { subject: await checkMessage(event, proof, genesis, means), file: null };
    case 'VersionsErased':
    case 'FileErased':
    case 'PinErased':
      return { subject: await checkErasureOf(event, proof, means), file: null };
    default:
      throw badProof('the event accepts no file and no message, and erases nothing');
  }
}

function lockOf({ lock }: Receipt, stored: EntryHeader, anchor: TreeHead): Dated<VaultEvent> | null {
  if (!lock) return null;
  const { index, time, log } = openEvent(lock.entry, lock.event, stored.genesis);
  if (
    log !== stored.log ||
    index < stored.index ||
    !verifyInclusion(leafHash(lock.entry.header), index, anchor, lock.path)
  )
    throw badProof("the change of the lock does not follow the version in that version's log");
  return { event: decode(vaultEvent, lock.event, 'receipt.lock.event'), time };
}

async function checkTime(
  { cited }: Receipt,
  { time, ledgerIndex, signer }: EntryHeader,
  { checkpoint, foundedAt }: TrustedHead,
  state: StateSlots,
): Promise<void> {
  const requireAfter = (earlierTime: number, before: string): void => {
    const problem = backdating(time, earlierTime, before);
    if (problem) throw new Refusal('bad_proof', `The receipt's time is false. ${problem}`);
  };
  requireAfter(foundedAt, 'genesis');
  if (ledgerIndex >= checkpoint.size)
    throw badProof('the entry cites a ledger entry that came after its anchor');
  if (!cited) return;
  if (!verifyInclusion(leafHash(cited.header), ledgerIndex, checkpoint, cited.path))
    throw badProof('it shows another ledger entry than the one that the entry cites');
  requireAfter(headerOf(cited).time, `ledger entry ${ledgerIndex}`);
  if (!(await wasMemberAt(state, signer, ledgerIndex)))
    throw badProof(`the entry is signed by ${hex0x(signer)}, who was no member`);
}

function checkSince({ since: shown }: Receipt, head: Checkpoint, kept: Checkpoint | undefined): void {
  if (shown && !verifyConsistency(shown, head, shown.consistency))
    throw badProof('its history does not extend the checkpoint that it names');
  if (!kept) return;
  if (!kept.genesis.equals(head.genesis))
    throw badProof(`your checkpoint is of the cluster ${hex(kept.genesis)}`);
  const same = [head, shown].find((known) => known?.size === kept.size);
  if (!same) {
    const problem = `The receipt does not show that its history extends your checkpoint of ${kept.size} entries.`;
    throw new Refusal(
      'bad_proof',
      `${problem} Ask for one that is made with "skep receipt --since" and that file.`,
    );
  }
  if (!same.root.equals(kept.root))
    throw badProof('its history is not the one of your checkpoint, so one of the two was rewritten');
}

/** The checkpoints that are shown to cover the entry. Whose word is on them is judged apart. */
function attestedCheckpointsOf(
  { outside, entry }: Receipt,
  { log, index }: EntryHeader,
  head: Checkpoint,
): AttestedCheckpoint[] {
  if (!outside) return [];
  const anchorHeader = openEvent(outside.anchorEntry, outside.anchor, head.genesis);
  const anchor = decode(ledgerEvent, outside.anchor, 'receipt.outside.anchor');
  if (
    anchor.type !== 'LogAnchored' ||
    anchor.log !== log ||
    !verifyInclusion(leafHash(entry.header), index, anchor, outside.path)
  )
    throw badProof('the entry is not under the anchor that outside parties saw');
  return outside.checkpoints.map(({ note, path, consistency, timestampToken }) => {
    const checkpoint = parseCheckpoint(note);
    const isSound =
      checkpoint.genesis.equals(head.genesis) &&
      verifyInclusion(leafHash(outside.anchorEntry.header), anchorHeader.index, checkpoint, path) &&
      verifyConsistency(checkpoint, head, consistency);
    if (!isSound)
      throw badProof(
        `the checkpoint of ${checkpoint.size} entries is of another history, or lacks the anchor`,
      );
    return { checkpoint, timestampToken };
  });
}

/** Null if the receipt says nothing of this file's storage. */
async function custodyOf(
  { custody, event }: Receipt,
  file: FileRoot,
  head: Checkpoint,
  state: StateSlots,
): Promise<CustodyReport | null> {
  if (!custody) return null;
  const signer = recoverSigner(digestOfCustody(head.genesis, event, custody), custody.signature);
  if (!signer || !(await wasMemberAt(state, signer, head.size - 1)))
    throw badProof("no member signed what it says of the file's storage");
  const { reference, time, copies, replicas, readable, batchExpired } = custody;
  return reference.equals(file.reference)
    ? { checkedAt: isoTime(time), copies, replicas, readable, batchExpired }
    : null;
}
