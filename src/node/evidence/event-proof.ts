import { EMPTY } from '../../base/bytes.ts';
import { at, collect } from '../../base/collections.ts';
import { isRefusal } from '../../base/refusal.ts';
import type { ReplyOf } from '../../cluster/protocol/endpoint.ts';
import { VALIDATOR } from '../../cluster/protocol/endpoints.ts';
import type { Codec } from '../../codec/codec.ts';
import { decode } from '../../codec/codec.ts';
import type { LedgerEvent } from '../../events/ledger.ts';
import { ledgerEvent } from '../../events/ledger.ts';
import { leafOf } from '../../log/blanks.ts';
import { eventsOf, headerOf, openEntry } from '../../log/entry.ts';
import { badProof, excerptOf } from '../../log/entry-excerpt.ts';
import { LEDGER } from '../../log/names.ts';
import { logHalted } from '../../log/stream-log.ts';
import type { SkepEvent } from '../../projections/log-kinds.ts';
import { eventCodecOf } from '../../projections/log-kinds.ts';
import type { Receipt } from '../../proofs/receipt-format.ts';
import { NO_LATER_FIELDS } from '../../proofs/receipt-format.ts';
import { anchorOf } from '../../rules/ledger/logs.ts';
import type { EventPlace } from '../../rules/vaults/versions.ts';
import type { Services } from '../services.ts';
import type { AttestationOutcome } from '../witnessing/attestation-requests.ts';
import { requestAttestation } from '../witnessing/attestation-requests.ts';
import type { Checkpoints } from './checkpoints.ts';
import { askHistorian } from './checkpoints.ts';

export type Prover = { services: Services; checkpoints: Checkpoints };

/** `version` is the newest that the asker reads. `since` is the size of a checkpoint that it has kept. */
export type ReceiptRequest = { version: number; since?: number | undefined };

/** `warnings` say what the receipt lacks, and what is wrong with the file's storage. */
export type IssuedReceipt = { receipt: Receipt; warnings: string[] };

/** `lockedIn` is a later event of the same log, which the receipt shows as an object's lock. */
type Place = { log: string; index: number; lockedIn?: EventPlace | null };

/**
 * The part of a receipt that leads from an event to the signatures on a checkpoint. It has no trie nodes yet.
 */
export async function proveEvent(
  { services, checkpoints }: Prover,
  { log, index, lockedIn }: Place,
  isWanted: (event: SkepEvent, index: number) => boolean,
  request: ReceiptRequest,
): Promise<IssuedReceipt> {
  const { ledger, ledgerRunner, servers } = services;
  await ledgerRunner.sync();
  if ((await anchorOf(ledger, log)).size <= (lockedIn?.entry ?? index))
    await servers.ask(log, VALIDATOR.anchor, { log });
  const attested = request.version < 2 ? null : await attestEntry(services, { log, index });

  const head = await checkpoints.head();
  const { size } = await anchorOf(ledger.stateAt({ stateRoot: headerOf(head).stateRoot as Buffer }), log);
  const receipt: Receipt = {
    ...NO_LATER_FIELDS,
    skepReceipt: 1,
    ...(await excerptFrom(services, { log, index, size }, isWanted)),
    lock: lockedIn
      ? await excerptFrom(
          services,
          { log, index: lockedIn.entry, size },
          (_, place) => place === lockedIn.event,
        )
      : null,
    within: null,
    range: null,
    head,
    nodes: [],
  };
  const warnings = attested?.problem ? [`The receipt lacks outside parties' word. ${attested.problem}`] : [];
  // Until the upgrade the auditors may still run release 1, which reads only the first version.
  if (request.version < 2 || (ledger.rulesVersion < 2 && request.since === undefined))
    return { receipt, warnings };
  const history = await proveHistory(services, receipt, attested?.quorumSize ?? null);
  const since =
    request.since === undefined ? null : await proveSince(services, request.since, headerOf(head).index + 1);
  return { receipt: { ...receipt, ...history, since, skepReceipt: 2 }, warnings };
}

/** One event of an entry, with the entry's inclusion proof for the log's first `size` entries. */
async function excerptFrom(
  { servers, archives }: Services,
  { log, index, size }: { log: string; index: number; size: number },
  isWanted: (event: SkepEvent, index: number) => boolean,
): Promise<Pick<Receipt, 'event' | 'entry' | 'path'>> {
  const { position, proof: path } = await servers.ask(log, VALIDATOR.inclusion, { log, index, size });
  const entry = openEntry(
    at(await collect(archives.log(log).read(position, position + 1)), 0).bytes ?? EMPTY,
  );
  const eventIndex = eventsOf(entry, eventCodecOf(log) as Codec<SkepEvent>).findIndex(isWanted);
  if (eventIndex < 0) throw logHalted(log, `has another entry ${index} than its server saw.`);
  return {
    event: at(entry.events, eventIndex),
    entry: excerptOf(entry, entry.events.map(leafOf), [eventIndex]),
    path,
  };
}

/** Waits for outside parties to have seen the entry's anchor. Null if the cluster has none. */
async function attestEntry(
  { ledger, ledgerRunner, servers, messenger }: Services,
  { log, index }: Place,
): Promise<AttestationOutcome | null> {
  if (!(await requestAttestation(messenger.bus, 0))) return null;
  await ledgerRunner.sync();
  if (!(await ledger.attestations.anchorCovering(log, index))) {
    await servers.ask(log, VALIDATOR.anchor, { log });
    await ledgerRunner.sync();
  }
  const place = await ledger.attestations.anchorCovering(log, index);
  return requestAttestation(messenger.bus, place ? place.ledgerIndex + 1 : ledger.size);
}

async function proveHistory(
  services: Services,
  receipt: Receipt,
  quorumSize: number | null,
): Promise<Pick<Receipt, 'cited' | 'outside'>> {
  const { log, index, ledgerIndex } = headerOf(receipt.entry);
  const ask = (whole: boolean): Promise<ReplyOf<typeof VALIDATOR.history>> =>
    askHistorian(services, VALIDATOR.history, {
      log,
      index,
      ledgerIndex,
      size: headerOf(receipt.head).index + 1,
      quorumSize,
      whole,
    });
  const { cited, outside } = await ask(true).catch((error) =>
    isRefusal(error, 'state_pruned') ? ask(false) : Promise.reject(error),
  );
  if (!outside) return { cited, outside };
  const { size } = decode(ledgerEvent, outside.anchor, 'anchor') as LedgerEvent<'LogAnchored'>;
  const { proof: path } = await services.servers.ask(log, VALIDATOR.inclusion, { log, index, size });
  return { cited, outside: { ...outside, path } };
}

async function proveSince(services: Services, from: number, size: number): Promise<Receipt['since']> {
  if (from > size)
    throw badProof(`the checkpoint has ${from} entries, and the ledger only ${size}, so its history was cut`);
  const { oldRoot: root, proof: consistency } = await askHistorian(services, VALIDATOR.consistency, {
    log: LEDGER,
    from,
    size,
  });
  return { size: from, root, consistency };
}
