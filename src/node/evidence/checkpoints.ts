import { collect, mapAhead } from '../../base/collections.ts';
import { asValue, isRefusal, quote, Refusal } from '../../base/refusal.ts';
import type { Peers } from '../../cluster/peers.ts';
import type { Endpoint } from '../../cluster/protocol/endpoint.ts';
import { VALIDATOR } from '../../cluster/protocol/endpoints.ts';
import { nodeLogName } from '../../events/localstore.ts';
import { witnessDigest } from '../../events/sync-statements.ts';
import { StateReader } from '../../formats/ethereum/state-proof.ts';
import { nodesReadBy } from '../../formats/ethereum/trie.ts';
import { formatCheckpoint, hasSigned, noteKeyOf } from '../../formats/transparency/signed-note.ts';
import { LEDGER } from '../../log/names.ts';
import type { Block } from '../../projections/ledger/rows.ts';
import { logNamesOf, shardLogNames } from '../../projections/log-kinds.ts';
import {
  quorumOf,
  type StateEvidence,
  verifyHead,
  WITNESSES_MAX,
  type WitnessedHead,
} from '../../proofs/witnessed-head.ts';
import type { Services } from '../services.ts';

/** Gathers members' signatures over the ledger's head, and makes proofs from there. */
export class Checkpoints {
  private latest: { head: WitnessedHead; size: number; hasQuorum: boolean } | null = null;

  constructor(private readonly services: Services) {}

  /** Signed by up to five of the storing members that answer, and by at least one. */
  async head(): Promise<WitnessedHead> {
    const { ledger, ledgerRunner, peers, wallet } = this.services;
    await ledgerRunner.sync();
    const { size, genesis } = ledger;
    if (this.latest?.size === size && this.latest.hasQuorum) return this.latest.head;
    const { placement } = ledger.rosterAt(size - 1);
    const checkpoint = { genesis, size, root: await ledgerRunner.tree.root(size) };
    const asked = placement
      .byDistance(peers.overlay)
      .filter(({ overlay }) => peers.isWorthAsking(overlay))
      .slice(0, WITNESSES_MAX);
    const signed = (
      await Promise.all(
        asked.map(async (member) => {
          const reply = await peers.ask(member.overlay, VALIDATOR.witness, { size }).catch(asValue);
          if (reply instanceof Refusal) return [];
          const signature = { name: noteKeyOf(member).name, bytes: reply.signature };
          return hasSigned(member, { ...checkpoint, signatures: [signature] }) ? { member, signature } : [];
        }),
      )
    ).flat();
    if (signed.length === 0)
      throw new Refusal('unavailable', 'No member signs the checkpoint. See "skep member list".');
    const head = {
      genesisHeader: await ledger.chain.genesisHeader(),
      checkpoint: formatCheckpoint({ ...checkpoint, signatures: signed.map(({ signature }) => signature) }),
      witnesses: signed.map(({ member }) => ({
        signer: member.signer,
        checkpointKey: member.checkpointKey,
        admission: wallet.sign(witnessDigest(genesis, member)),
      })),
      header: ((await ledger.chain.block(size - 1)) as Block).header,
      path: await ledgerRunner.tree.inclusionProof(size - 1, size),
    };
    this.latest = { head, size, hasQuorum: signed.length >= quorumOf(placement.storing.length) };
    return head;
  }

  /** The head, with all that it takes to verify it and to answer the question. */
  async evidence(question: (state: StateReader) => Promise<unknown>): Promise<StateEvidence> {
    const { ledger } = this.services;
    const head = await this.head();
    const nodes = await nodesReadBy(ledger.nodes, async (source) =>
      question(new StateReader(source, (await verifyHead(ledger.genesis, head, source)).stateRoot)),
    );
    return { head, nodes };
  }

  /** Anchors every log. Returns those whose servers did not. */
  async anchorAll(): Promise<string[]> {
    const { ledger, ledgerRunner, peers } = this.services;
    await ledgerRunner.sync();
    const writers = ledger.roster.current.filter(({ overlay }) => peers.runs(overlay, 'validator'));
    const logs = logNamesOf(ledger, writers).slice(1);
    const failed = mapAhead(logs, 16, (log) =>
      askAboutLog(this.services, log, VALIDATOR.anchor, { log }).then(
        () => [],
        (error) => asValue(error) && [log],
      ),
    );
    return (await collect(failed)).flat();
  }
}

/** Asks a node that follows the log. */
export async function askAboutLog<Request, Reply>(
  { ledger, peers, servers }: Services,
  log: string,
  endpoint: Endpoint<Request, Reply>,
  request: Request,
): Promise<Reply> {
  if (log === LEDGER) return askHistorian({ peers }, endpoint, request);
  if (shardLogNames(ledger).includes(log)) return servers.ask(log, endpoint, request);
  const member = ledger.roster.current.find(({ overlay }) => nodeLogName(overlay) === log);
  if (!member) throw new Refusal('not_found', `No member follows a log ${quote(log)}. See /skep/logs.`);
  if (!peers.isWorthAsking(member.overlay))
    throw new Refusal('unavailable', `The member that writes log ${log} does not answer. Try again later.`);
  return peers.ask(member.overlay, endpoint, request);
}

/**
 * Asks about the ledger's past: this node first, and others if it began from a synced state or runs no
 * validator.
 */
export async function askHistorian<Request, Reply>(
  { peers }: { peers: Peers },
  endpoint: Endpoint<Request, Reply>,
  request: Request,
): Promise<Reply> {
  const members = [peers.overlay, ...peers.others.map(({ overlay }) => overlay)];
  let failure = new Refusal('unavailable', 'No live member runs the validator. See "skep member list".');
  for (const overlay of members.filter(
    (each) => peers.isWorthAsking(each) && peers.runs(each, 'validator'),
  )) {
    try {
      return await peers.ask(overlay, endpoint, request);
    } catch (error) {
      if (!isRefusal(error, 'state_pruned', 'no_responder', 'no_answer')) throw error;
      if (failure.reason !== 'state_pruned') failure = error;
    }
  }
  throw failure;
}
