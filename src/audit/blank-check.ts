import { EMPTY, hex, mapKey } from '../base/bytes.ts';
import { collect } from '../base/collections.ts';
import { attempt, Refusal } from '../base/refusal.ts';
import { erasingMessages } from '../events/messages.ts';
import { erasedByEntry } from '../log/blanking.ts';
import { hasSignedEvents, signerOfBlank } from '../log/blanks.ts';
import { headerOf, openEntry } from '../log/entry.ts';
import type { Ledger } from '../projections/ledger/ledger.ts';
import { writersOf } from '../projections/log-kinds.ts';
import type { MessageShard } from '../projections/messages/message-shard.ts';
import type { Member } from '../rules/ledger/state.ts';
import { FINDINGS_MAX } from './findings.ts';
import type { LogAuditor } from './log-auditor.ts';

/**
 * Names each member that has blanked a message which no erasure names. Call it once the log has been replayed
 * whole.
 */
export async function checkBlanks(auditor: LogAuditor, shard: MessageShard, ledger: Ledger): Promise<void> {
  const { log } = shard;
  let later = { position: -1, digests: new Set<string>() };
  for await (const blank of shard.openBlanks()) {
    // A running cluster may have erased it after the end of its log was read.
    if (!auditor.source.exported && blank.erasedAt >= (auditor.endOf(log) ?? 0)) {
      if (later.position !== blank.erasedAt)
        later = { position: blank.erasedAt, digests: await erasedAt(auditor, ledger, log, blank.erasedAt) };
      if (later.digests.has(mapKey(blank.digest))) continue;
    }
    const signer = signerOfBlank(blank) as Buffer;
    const member = ledger.roster.all.find((each) => each.signer.equals(signer)) as Member;
    auditor.findings.add(
      { log, index: blank.entry, signer },
      `Member ${hex(member.overlay)} has blanked the message at position ${blank.position} of its partition, and no erasure allows that.`,
    );
    if (auditor.findings.all.length >= FINDINGS_MAX) return;
  }
}

/** The blanks that a member's entry at this position allows. */
async function erasedAt(
  { source }: LogAuditor,
  ledger: Ledger,
  log: string,
  position: number,
): Promise<Set<string>> {
  const end = (await source.manifest()).logs.find(({ name }) => name === log)?.messages ?? 0;
  const [message] = position < end ? await collect(source.log(log).read(position, position + 1)) : [];
  const { mayBlank } = writersOf(ledger, log);
  const erased = attempt(() => {
    const entry = openEntry(message?.bytes ?? EMPTY);
    const header = headerOf(entry);
    const isSound =
      header.log === log && mayBlank?.(entry.signer) && hasSignedEvents(entry, header, mayBlank);
    return isSound ? erasedByEntry(entry, erasingMessages) : [];
  });
  return new Set(erased instanceof Refusal ? [] : erased.map(({ digest }) => mapKey(digest)));
}
