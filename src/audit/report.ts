import { counted } from '../base/text/quantities.ts';
import { WITNESSES } from '../formats/swarm/incentives/inclusion.ts';
import { isoTime } from '../log/entry-time.ts';
import type { Scope } from '../proofs/scope.ts';
import { eitherIn } from '../proofs/scope.ts';
import { outsideWordOf } from '../proofs/statement.ts';
import type { GameReport } from './claim-check.ts';
import type { Holdings, Replication } from './cross-check.ts';
import type { Finding } from './findings.ts';
import type { AuditOptions, LogReport } from './log-auditor.ts';
import type { AuditSource } from './manifest.ts';
import type { Supply } from './supply-check.ts';

/** `compared` is false for a node that did not answer, whose log was replayed all the same. */
export type NodeReport = {
  overlay: string;
  gcSize: number;
  chunks: number;
  indexDigest: string;
  compared: boolean;
};

type Results = {
  ok: boolean;
  genesis: string | null;
  stateRoot: string | null;
  entries: number;
  /** The cluster's time when its logs were read. */
  asOf: string;
  /** The size of the saved checkpoint that the history was held against. */
  since: number | null;
  /** By the outside parties that the auditor named, the first `attested` ledger entries existed by then. */
  existedBy: string | null;
  attested: number | null;
  attestedBy: string[];
  messages: number;
  /** How many of those are erased. Once one is blanked, its signature can no longer be checked. */
  messagesErased: number;
  /** How many versions were ever stored in vaults, and how many erasures are on record. */
  versions: number;
  erasures: number;
  /** The overlays of the members that have yet to carry some of those out. */
  erasuresPending: string[];
  /**
   * How many entries were dated ahead of the NATS server's clock, which therefore does not confirm their
   * time.
   */
  entriesAhead: number;
  /** Null if the ledger is broken. */
  supply: Supply | null;
  /** The storage game. Null if it has never been played and no member has a stake. */
  game: GameReport | null;
  replication: Replication | null;
  /** Null unless bytes were asked for. */
  chunksHashed: number | null;
  logs: LogReport[];
  nodes: NodeReport[];
  findings: Finding[];
};

export type AuditReport = Results & Scope;

/** What the report's figures do not tell about how the audit went. */
export type Circumstances = {
  options: AuditOptions;
  source: AuditSource;
  isChallenged: boolean;
  holdings: Holdings | null;
  tailEntries: number;
  latestTime: number;
};

/**
 * Adds the plain lists of what was checked and what was not. A check that had findings still counts as made.
 */
export function withScope(
  results: Results,
  { options, source, isChallenged, holdings, tailEntries, latestTime }: Circumstances,
): AuditReport {
  const scope: Scope = { checked: [], notChecked: [] };
  const either = eitherIn(scope);
  const unless = (isMoot: unknown, no: string): unknown => isMoot || scope.notChecked.push(no);
  const { since, existedBy, attested, nodes, logs } = results;
  const isWhole = holdings !== null && logs.every(({ root }) => root !== null);

  either(
    options.genesis,
    'It is the cluster of your genesis hash.',
    'Which cluster this is. Give --genesis, from a source that you trust.',
  );
  either(
    isWhole,
    "Every entry's signature, link, time and rules, and every log's anchors.",
    'Whatever follows a broken entry, and what rests on that log.',
  );
  either(
    isWhole,
    'That each paid chunk is held by a member, by its log.',
    'Whether each paid chunk is held by a member.',
  );
  either(
    results.supply,
    "That balances, chequebooks, stakes, batches and the pot add up to the token's supply.",
    "The token's supply.",
  );
  if (results.game?.claims) {
    const { claims, openings } = results.game;
    scope.checked.push(`The hashes in the proofs of ${counted(claims, 'claim')} in the storage game.`);
    if (openings) scope.checked.push(`The bytes that ${counted(openings, 'proof')} of those claims showed.`);
    unless(
      openings === claims * WITNESSES,
      `The bytes that ${counted(claims * WITNESSES - (openings ?? 0), 'proof')} of claims showed. They rest on the word of the member that appended each.${openings === null ? ' See --bytes.' : ''}`,
    );
  }
  either(
    since,
    `The history extends your checkpoint of ${since} entries.`,
    'Whether whoever holds the keys has rewritten or cut the history. See --since.',
  );
  either(
    existedBy,
    `The first ${attested} ledger entries, and what they anchor, existed by ${outsideWordOf(results)}.`,
    "Whether the times are true, and whether others are shown the same history. Both rest on the operator's word. See --policy and --timestamp-ca.",
  );
  unless(
    !existedBy,
    "The times of single entries, and whatever no attested checkpoint covers yet. They rest on the operator's word.",
  );
  unless(
    !existedBy || options.policy?.quorum,
    'Whether others are shown the same history. An authority would time-stamp a second one too. See --policy.',
  );
  unless(
    !existedBy || !options.policy?.quorum || source.attest,
    'Whether those parties have since seen a longer history, of which this is only the start. Give their latest checkpoint as --since.',
  );
  unless(
    !options.policy?.logs.length,
    'The keys in the policy\'s "log" lines. Only their names were compared with the genesis hash.',
  );

  if (results.versions > 0)
    either(
      isWhole,
      'That no version of a vault was freed against its lock, and that each has its chunks.',
      'The versions and locks of the vaults.',
    );
  const pending = results.erasuresPending.map((overlay) => overlay.slice(0, 16));
  if (results.erasures > 0)
    either(
      isWhole && pending.length === 0,
      `That every member has recorded carrying out the ${counted(results.erasures, 'erasure')}. Erased chunks do not count as lost.`,
      `Whether all members carry out the erasures. These have yet to: ${pending.join(', ') || 'unknown'}.`,
    );
  unless(results.erasures === 0, 'Whether anyone has kept a copy of what was erased.');

  if (results.messagesErased > 0) {
    either(
      isWhole,
      'That every blanked message was erased by an event of its log.',
      'Whether every blanked message was erased.',
    );
    unless(
      false,
      `The signatures and content of the ${counted(results.messagesErased, 'erased message')}, and whether anyone has kept a copy.`,
    );
  }

  const silent = nodes.filter(({ compared }) => !compared).map(({ overlay }) => overlay.slice(0, 16));
  const whose = isChallenged ? 'as each signed it' : 'on the word of the node that passed it on';
  if (silent.length < nodes.length)
    scope.checked.push(
      `The state of ${counted(nodes.length - silent.length, 'member')} against the replay, ${whose}.`,
    );
  unless(
    silent.length === 0,
    `The state of the members that did not answer, and whether they still have their chunks: ${silent.join(', ')}.`,
  );
  if (source.exported) unless(false, 'Anything since the export was made.');
  else if (source.isRelayed)
    either(
      isChallenged,
      'The answers were made for this audit, and are no old ones.',
      'Whether the answers are fresh, beyond their date. That takes "skep upgrade".',
    );
  unless(
    tailEntries === 0,
    `${counted(tailEntries, 'entry', 'entries')} that came while the audit began. The last that was judged is of ${isoTime(latestTime)}.`,
  );
  unless(
    !holdings?.unsettled,
    `Where ${counted(holdings?.unsettled ?? 0, 'chunk')} went that were on their way while the export was made.`,
  );
  unless(
    !holdings?.replication.short,
    `Whether the ${counted(holdings?.replication.short ?? 0, 'chunk')} that lack a copy will get one.`,
  );

  const isBare = source.exported && !source.exported.frames();
  either(
    results.chunksHashed !== null && isWhole,
    `The bytes of ${counted(results.chunksHashed ?? 0, 'copy', 'copies')} of chunks.`,
    isBare
      ? "The files' bytes. This export has none, so no file can be restored from it."
      : "The files' bytes. See --bytes.",
  );
  unless(source.exported, "Whether the members' copies lie on separate disks.");
  return { ...results, ...scope };
}
