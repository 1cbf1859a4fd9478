import { type ClusterParameters, type LedgerEvent, ledgerEvent, REPLICAS_MAX } from '../events/catalogue.ts';
import { encode } from '../events/codec.ts';
import { type SignedCommand, senderOf } from '../events/commands.ts';
import { Refusal } from '../refusal.ts';
import { checkExpiry, decideCreateBatch } from './batches.ts';
import { checkPresence, decideDeparture, decideJoin } from './members.ts';
import { type EntryContext, type LedgerState, ruleBroken } from './state.ts';

export const STAMP_SHARDS_MAX = 256;

export type Decision = { sender: Buffer; event: LedgerEvent };

export async function decide(state: LedgerState, cause: SignedCommand): Promise<Decision | Refusal> {
  const sender = senderOf(state.cluster.genesis, cause);
  if (!sender) return new Refusal('bad_signature', 'The command has no valid signature. Sign it again.');
  const nonce = await state.nonceOf(sender);
  if (cause.nonce !== nonce) {
    const problem = `The command has nonce ${cause.nonce}, but its signer's next is ${nonce}.`;
    return new Refusal('bad_nonce', `${problem} It was applied before, or signed for another cluster.`);
  }
  const event = await decideCommand(state, sender, cause);
  return event instanceof Refusal ? event : { sender, event };
}

function decideCommand(
  state: LedgerState,
  sender: Buffer,
  cause: SignedCommand,
): Promise<LedgerEvent | Refusal> | LedgerEvent | Refusal {
  const { command } = cause;
  switch (command.type) {
    case 'Join':
      return decideJoin(state, sender, command, cause);
    case 'Drain':
    case 'Remove':
      return decideDeparture(state, sender, command, cause);
    case 'CreateBatch':
      return decideCreateBatch(state, sender, command, cause);
  }
}

/** Whether the rules give exactly this event. Returns the account whose nonce it uses, if any. */
export async function check(state: LedgerState, event: LedgerEvent): Promise<Buffer | null | Refusal> {
  if (state.entry.signer.equals(state.cluster.wallet) && event.type !== 'MemberJoined') {
    return ruleBroken('the cluster key signs entries only to found the cluster and to admit members');
  }
  switch (event.type) {
    case 'ClusterFounded':
      return ruleBroken('a cluster is founded once');
    case 'BatchExpired':
      return checkExpiry(state, event.batchId);
    case 'MemberLeft':
    case 'MemberAbsent':
    case 'MemberReturned':
      return checkPresence(state, event);
    default: {
      const decision = await decide(state, event.cause);
      if (decision instanceof Refusal) return decision;
      const follows = encode(ledgerEvent, decision.event).equals(encode(ledgerEvent, event));
      return follows ? decision.sender : ruleBroken('it does not follow from its command');
    }
  }
}

export function checkFounding(entry: EntryContext, parameters: ClusterParameters): Refusal | null {
  const { wallet, replicas, stampShards, blockTimeMs, minimumValidityBlocks, price } = parameters;
  if (!entry.signer.equals(wallet)) return ruleBroken('the cluster key must sign genesis');
  const positive =
    price > 0n && [replicas, stampShards, blockTimeMs, minimumValidityBlocks].every((n) => n > 0);
  const bounded = replicas <= REPLICAS_MAX && stampShards <= STAMP_SHARDS_MAX;
  return positive && bounded ? null : ruleBroken('a genesis parameter is out of range');
}
