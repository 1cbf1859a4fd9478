import { hex, hex0x } from '../base/bytes.ts';
import { attempt, Refusal } from '../base/refusal.ts';
import { account, decode, encode, hash32, uint } from '../codec/codec.ts';
import { struct } from '../codec/composite.ts';
import type { LedgerEvent } from '../events/ledger.ts';
import { recoverSigner } from '../formats/keys/identity.ts';
import { hasSigned, parseCheckpoint, type SignedCheckpoint } from '../formats/transparency/signed-note.ts';
import type { LogTree } from '../log/log-tree.ts';
import { LEDGER } from '../log/names.ts';
import type { Ledger } from '../projections/ledger/ledger.ts';
import type { KeyValueStore } from '../storage/key-value.ts';
import { keyOf, numberBytes, trailingNumber } from '../storage/keys.ts';
import { mismatches } from './findings.ts';
import type { AppliedEntry, LogAuditor, LogReport } from './log-auditor.ts';
import { digestOfManifest } from './manifest.ts';
import { SCRATCH_SPACES } from './scratch.ts';

const anchorRecord = struct({ root: hash32, index: uint, signer: account });
const anchorPrefix = (log: string): Buffer => keyOf(SCRATCH_SPACES.auditedAnchor, Buffer.from(`${log}/`));

/** The ledger, and what it says of the other logs. */
export class LedgerAudit {
  /** Anchors before this ledger index were made before the logs were read, and so must lie within them. */
  private anchorsDueBefore: number;

  constructor(
    private readonly auditor: LogAuditor,
    private readonly store: KeyValueStore,
    readonly ledger: Ledger,
  ) {
    this.anchorsDueBefore = auditor.manifest.ledgerSizeBefore;
  }

  /** False if nothing can be judged by it. */
  async replay(): Promise<boolean> {
    const { auditor, ledger } = this;
    const { findings, options, source, manifest } = auditor;
    const replayed = await auditor.replay(this.store, ledger, ledger, {
      claimedSize: manifest.ledger.size,
      check: (entry) => this.check(entry),
    });
    if (replayed && ledger.size === 0) findings.add({ log: LEDGER, index: 0 }, 'The ledger has no genesis.');
    if (!replayed || ledger.size === 0) return false;

    if (options.since) await this.requireExtends(options.since, 'The saved checkpoint', replayed.tree);
    if (!source.exported) return true;
    for await (const { name, note } of source.exported.checkpoints()) {
      const checkpoint = attempt(() => parseCheckpoint(note));
      if (checkpoint instanceof Refusal)
        findings.add({ log: LEDGER, index: 0 }, `${name} is damaged. ${checkpoint.message}`);
      else await this.requireExtends(checkpoint, name, replayed.tree);
    }
    const signer = recoverSigner(digestOfManifest(manifest), manifest.signature);
    if (!ledger.roster.all.some((member) => signer?.equals(member.signer))) {
      findings.add(
        { log: LEDGER, index: ledger.size - 1 },
        'No member signed export.json as it is, so its logs may have been cut short.',
      );
    }
    return true;
  }

  /** Holds a replayed log against each of its anchors. */
  async checkAnchors({ tree, report }: { tree: LogTree; report: LogReport }): Promise<void> {
    const { name: log, entries } = report;
    for await (const { key, value } of this.store.scan({ prefix: anchorPrefix(log) })) {
      const size = trailingNumber(key);
      const { root, index, signer } = decode(anchorRecord, value, 'anchor');
      const anchor = `ledger entry ${index}, signed by ${hex0x(signer)}`;
      if (size > entries) {
        if (index < this.anchorsDueBefore)
          this.auditor.findings.add(
            { log, index: entries },
            `The log ends after ${entries} entries, but ${anchor}, anchors ${size}.`,
          );
        return;
      }
      if (!(await tree.root(size)).equals(root)) {
        return this.auditor.findings.add(
          { log, index: report.anchored },
          `Some of the entries ${report.anchored} to ${size - 1} are not those that were anchored in ${anchor}.`,
        );
      }
      report.anchored = size;
    }
  }

  private async check({
    header: { index, signer },
    hash,
    events,
  }: AppliedEntry<LedgerEvent>): Promise<string[]> {
    const {
      manifest: { ledger: claim, genesis },
      options: { genesis: trusted },
    } = this.auditor;
    await this.store.write(
      events.flatMap((event) =>
        event.type === 'LogAnchored'
          ? {
              key: Buffer.concat([anchorPrefix(event.log), numberBytes(event.size)]),
              value: encode(anchorRecord, { root: event.root, index, signer }),
            }
          : [],
      ),
    );
    const problems = index === 0 ? mismatches({ genesis: hash }, { genesis }) : [];
    if (index === 0 && trusted && !trusted.equals(hash))
      problems.push(`The genesis hash is ${hex(hash)}, not ${hex(trusted)}.`);
    return [
      ...problems,
      ...(index + 1 === claim.size
        ? mismatches({ head: hash, stateRoot: this.ledger.stateRoot }, claim)
        : []),
    ];
  }

  private async requireExtends(checkpoint: SignedCheckpoint, name: string, tree: LogTree): Promise<void> {
    const {
      ledger,
      auditor: { findings },
    } = this;
    const { size } = checkpoint;
    const place = { log: LEDGER, index: Math.min(size - 1, ledger.size) };
    if (!checkpoint.genesis.equals(ledger.genesis))
      return findings.add(
        { log: LEDGER, index: 0 },
        `${name} is of another cluster, ${hex(checkpoint.genesis)}.`,
      );
    if (size > ledger.size)
      return findings.add(
        place,
        `${name} covers ${size} entries, but the ledger has only ${ledger.size}: history was cut.`,
      );
    const signers = ledger.rosterAt(size - 1).current.filter((member) => hasSigned(member, checkpoint));
    if (!(await tree.root(size)).equals(checkpoint.root)) {
      const signedBy =
        signers.length > 0
          ? `, which ${signers.map(({ signer }) => hex0x(signer)).join(' and ')} signed,`
          : '';
      return findings.add(
        { ...place, signer: (await ledger.chain.block(size - 1))?.signer },
        `${name}${signedBy} has another root for the first ${size} entries: history was rewritten.`,
      );
    }
    // Witnesses outside the cluster may add their own lines.
    const claimed = checkpoint.signatures.filter((signature) => signature.name.startsWith('skep/'));
    if (signers.length === 0 || signers.length < claimed.length)
      findings.add(place, `${name} has a signature that is no member's.`);
    this.anchorsDueBefore = Math.max(this.anchorsDueBefore, size);
  }
}
