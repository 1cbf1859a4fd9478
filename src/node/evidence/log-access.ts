import type { Manifest } from '../../audit/manifest.ts';
import { digestOfManifest } from '../../audit/manifest.ts';
import { collect, mapAhead } from '../../base/collections.ts';
import { asValue, isRefusal, quote, Refusal } from '../../base/refusal.ts';
import type { Endpoint } from '../../cluster/protocol/endpoint.ts';
import { VALIDATOR } from '../../cluster/protocol/endpoints.ts';
import { SYNCER } from '../../cluster/protocol/sync.ts';
import { nodeLogName } from '../../events/localstore.ts';
import { LEDGER } from '../../log/names.ts';
import { type LogMessage, StreamLog } from '../../log/stream-log.ts';
import { eventCodecOf, shardLogNames } from '../../projections/log-kinds.ts';
import type { IndexClaim } from '../../proofs/member-reports.ts';
import { trimmedOf } from '../../rules/ledger/logs.ts';
import type { Services } from '../services.ts';

// What a remote audit reads.

export const PAGE_MESSAGES_MAX = 1000;
const PAGE_BYTES_MAX = 4 * 1024 * 1024;
const ASKS_AT_ONCE = 16;

/**
 * Node logs rest on stamps logs, and both on the ledger. Their ends are taken in that order, so that
 * under load nothing in the manifest refers to an entry beyond it.
 */
export async function manifestOf(services: Services, asked?: Buffer): Promise<Manifest> {
  const { ledger, ledgerRunner } = services;
  const describe = async (
    name: string,
    claim: IndexClaim | null = null,
  ): Promise<Manifest['logs'][number]> => ({
    name,
    messages: await endOf(services, name),
    claim,
  });
  const followLedger = (): Promise<void> =>
    ledgerRunner.sync().catch((error) => {
      if (!isRefusal(error, 'log_halted')) throw error;
    });

  await followLedger();
  const before = { takenAt: services.messenger.bus.clock.now(), ledgerSizeBefore: ledger.size };
  const wasSettled = await isSettled(services);
  for (;;) {
    const [members, { rulesVersion }] = [ledger.roster.all, ledger];
    const challenge = rulesVersion < 2 ? undefined : asked;
    const reports: NonNullable<Manifest['challenged']>['reports'] = [];
    const nodes = await collect(
      mapAhead(members, ASKS_AT_ONCE, async ({ overlay }) => {
        const report = challenge && (await askMember(services, overlay, VALIDATOR.report, { challenge }));
        if (report) reports.push({ ...report, overlay });
        const claim = challenge ? report?.claim : await askMember(services, overlay, VALIDATOR.claim, {});
        return describe(nodeLogName(overlay), claim);
      }),
    );
    const stamps = await collect(mapAhead(shardLogNames(ledger), ASKS_AT_ONCE, describe));
    await followLedger();
    const [{ size, head }, { stateRoot }] = [ledgerRunner.cursor, ledger];
    const logs = [await describe(LEDGER), ...stamps, ...nodes];
    await followLedger();
    // A new member, or an upgrade, may have brought a log that the list lacks.
    if (ledger.roster.all.length > members.length || ledger.rulesVersion > rulesVersion) continue;
    const settled =
      wasSettled && ledger.roster.version < before.ledgerSizeBefore && (await isSettled(services));
    const fields = {
      genesis: ledger.genesis,
      ...before,
      settled,
      ledger: { size, head, stateRoot },
      logs,
      challenged: challenge ? { challenge, reports } : null,
    };
    return { ...fields, signature: services.nodeKey.sign(digestOfManifest(fields)) };
  }
}

/** Heartbeats are a second old, so each member is asked. */
async function isSettled({ ledger, peers }: Services): Promise<boolean> {
  const backlogs = mapAhead(ledger.roster.current, ASKS_AT_ONCE, async ({ overlay }) => {
    if (!peers.runs(overlay, 'syncer')) return 0;
    const reply = peers.isLive(overlay) ? await peers.ask(overlay, SYNCER.progress, {}).catch(asValue) : null;
    return reply && 'backlog' in reply && reply.rosterVersion === ledger.roster.version ? reply.backlog : 1;
  });
  return (await collect(backlogs)).every((backlog) => backlog === 0);
}

export async function readLogPage(
  services: Services,
  name: string,
  from: number,
  limit: number,
): Promise<{ messages: LogMessage[]; end: number }> {
  const end = eventCodecOf(name) && (await endOf(services, name));
  await services.ledgerRunner.sync().catch(asValue);
  if (end === null) throw new Refusal('not_found', `There is no log ${quote(name)}. See /skep/logs.`);
  const messages: LogMessage[] = [];
  let bytes = 0;
  // Only what the ledger let go is sought in archives. Anything else that is missing has vanished.
  const trimmed = await trimmedOf(services.ledger, name);
  const log = from < trimmed ? services.archives.log(name) : new StreamLog(services.messenger.bus, name);
  for await (const message of log.read(from, Math.min(end, from + limit, from < trimmed ? trimmed : end))) {
    messages.push(message);
    bytes += message.bytes?.length ?? 0;
    if (bytes >= PAGE_BYTES_MAX) break;
  }
  return { messages, end };
}

async function endOf({ messenger }: Services, name: string): Promise<number | null> {
  return (await new StreamLog(messenger.bus, name).stream.state())?.lastSequence ?? null;
}

/** Null if it is no member any more, or does not answer. */
async function askMember<Request, Reply>(
  { peers, ledger }: Services,
  overlay: Buffer,
  endpoint: Endpoint<Request, Reply>,
  request: Request,
): Promise<Reply | null> {
  if (!ledger.roster.find(overlay) || !peers.isWorthAsking(overlay)) return null;
  const reply = await peers.ask(overlay, endpoint, request).catch(asValue);
  return reply instanceof Refusal ? null : reply;
}
