import { audit } from '../../src/audit/audit.ts';
import { collect } from '../../src/base/collections.ts';
import { encode } from '../../src/codec/codec.ts';
import { headerOf, openEntry, sealEntry } from '../../src/log/entry.ts';
import { manifestOf } from '../../src/node/evidence/log-access.ts';
import { eventCodecOf } from '../../src/projections/log-kinds.ts';

/** Audits a copy of a member's logs and claims, after `tamper` has been at them. */
export async function auditCopy(services, tamper = () => {}, options = {}) {
  const manifest = await manifestOf(services);
  const logs = {};
  for (const { name, messages } of manifest.logs)
    logs[name] = await collect(services.archives.log(name).read(0, messages));
  await tamper(logs, manifest);
  for (const log of manifest.logs) log.messages = logs[log.name]?.length ?? null;
  return audit(
    { manifest: async () => manifest, log: (name) => ({ name, read: () => logs[name] }) },
    options,
  );
}

/** A well-signed and well-linked next entry for a log, whatever its events do. */
export function forgedEntry({ logs, ledger, nodeKey }, log, events) {
  const { size: index, head: previous, time } = logs.find(log).cursor;
  const header = {
    genesis: ledger.genesis,
    log,
    index,
    previous,
    time,
    ledgerIndex: ledger.size - 1,
    stateRoot: log === 'ledger' ? ledger.stateRoot : null,
  };
  const { bytes } = sealEntry(
    header,
    events.map((event) => encode(eventCodecOf(log), event)),
    nodeKey,
  );
  return { bytes, receivedAt: time, index };
}

/** Dates the entries from `from` on a millisecond later, and signs and links them anew. */
export function resign(messages, from, key) {
  let previous = openEntry(messages[from - 1].bytes).hash;
  for (const message of messages.slice(from)) {
    const entry = openEntry(message.bytes);
    const header = headerOf(entry);
    ({ bytes: message.bytes, hash: previous } = sealEntry(
      { ...header, previous, time: header.time + 1 },
      entry.events,
      key,
    ));
  }
  return previous;
}
