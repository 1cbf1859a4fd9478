import { VALIDATOR } from '../actors/protocol/endpoints.ts';
import type { Parts } from '../actors/shared/parts.ts';
import type { Manifest, NodeClaim } from '../audit/manifest.ts';
import { collect, mapAhead } from '../collections.ts';
import { type LogMessage, StreamLog } from '../events/log.ts';
import { eventCodecOf, LEDGER, nodeLogName, stampLogNames } from '../events/log-names.ts';
import { isRefusal, quote, Refusal } from '../refusal.ts';
import type { Member } from '../rules/state.ts';

// What a remote audit reads.

export const PAGE_MESSAGES_MAX = 1000;
const PAGE_BYTES_MAX = 4 * 1024 * 1024;
const ASKS_AT_ONCE = 16;

/**
 * Node logs rest on stamps logs, and both on the ledger. Their ends are taken in that order, so that
 * under load nothing in the manifest refers to an entry beyond it.
 */
export async function manifestOf(parts: Parts): Promise<Manifest> {
  const { ledger, ledgerRunner } = parts;
  const describe = async (
    name: string,
    claim: NodeClaim | null = null,
  ): Promise<Manifest['logs'][number]> => ({
    name,
    messages: await endOf(parts, name),
    claim,
  });
  const followLedger = (): Promise<void> =>
    ledgerRunner.sync().catch((error) => {
      if (!isRefusal(error, 'log_halted')) throw error;
    });

  await followLedger();
  for (;;) {
    const members = ledger.roster.all;
    const nodes = await collect(
      mapAhead(members, ASKS_AT_ONCE, async (member) =>
        describe(nodeLogName(member.overlay), await claimOf(parts, member)),
      ),
    );
    const stamps = await collect(mapAhead(stampLogNames(ledger.cluster.stampShards), ASKS_AT_ONCE, describe));
    await followLedger();
    const [{ size, head }, { stateRoot }] = [ledgerRunner.cursor, ledger];
    const logs = [await describe(LEDGER), ...stamps, ...nodes];
    await followLedger();
    if (ledger.roster.all.length === members.length)
      return { genesis: ledger.genesis, ledger: { size, head, stateRoot }, logs };
  }
}

export async function readLogPage(
  parts: Parts,
  name: string,
  from: number,
  limit: number,
): Promise<{ messages: LogMessage[]; end: number }> {
  const end = eventCodecOf(name) && (await endOf(parts, name));
  if (end === null) throw new Refusal('not_found', `There is no log ${quote(name)}. See /skep/logs.`);
  const messages: LogMessage[] = [];
  let bytes = 0;
  for await (const message of new StreamLog(parts.messenger.bus, name).read(
    from,
    Math.min(end, from + limit),
  )) {
    messages.push(message);
    bytes += message.bytes?.length ?? 0;
    if (bytes >= PAGE_BYTES_MAX) break;
  }
  return { messages, end };
}

async function endOf({ messenger }: Parts, name: string): Promise<number | null> {
  return (await new StreamLog(messenger.bus, name).stream.state())?.lastSequence ?? null;
}

async function claimOf({ peers, ledger }: Parts, { overlay }: Member): Promise<NodeClaim | null> {
  if (!ledger.roster.find(overlay) || !peers.isWorthAsking(overlay)) return null;
  return peers.ask(overlay, VALIDATOR.claim, {}).catch((error) => {
    if (!isRefusal(error)) throw error;
    return null;
  });
}
