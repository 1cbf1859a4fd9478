import { hex, hex0x } from '../base/bytes.ts';
import { collect } from '../base/collections.ts';
import { attempt, Refusal } from '../base/refusal.ts';
import type { Value } from '../codec/codec.ts';
import { account, decode, encode, hash32, uint } from '../codec/codec.ts';
import { struct } from '../codec/composite.ts';
import type { LedgerEvent } from '../events/ledger.ts';
import {
  hasSigned,
  noteKeyOf,
  parseCheckpoint,
  type SignedCheckpoint,
  signaturesBy,
} from '../formats/transparency/signed-note.ts';
import type { EntryHeader } from '../log/entry.ts';
import { backdating } from '../log/entry-time.ts';
import type { LogTree } from '../log/log-tree.ts';
import { LEDGER } from '../log/names.ts';
import type { Ledger } from '../projections/ledger/ledger.ts';
import type { KeyValueStore } from '../storage/key-value.ts';
import { keyOf, numberBytes, trailingNumber } from '../storage/keys.ts';
import { ClaimCheck, type GameReport } from './claim-check.ts';
import { mismatches } from './findings.ts';
import type { AppliedEntry, LogAuditor, LogReport } from './log-auditor.ts';
import { SCRATCH_SPACES } from './scratch.ts';
import { type Supply, SupplyCheck } from './supply-check.ts';
import type { VaultCheck } from './vault-check.ts';
import type { WitnessCheck } from './witness-check.ts';

const anchorRecord = struct({ root: hash32, index: uint, time: uint, signer: account });
type Anchor = Value<typeof anchorRecord> & { size: number };
const anchorPrefix = (log: string): Buffer => keyOf(SCRATCH_SPACES.auditedAnchor, Buffer.from(`${log}/`));

/** The ledger, and what it says of the other logs. */
export class LedgerAudit {
  /** The size of the largest checkpoint that is known to be older than the ends of the logs. */
  checkpointedSize = 0;
  /** Null unless the whole ledger has been replayed. */
  supply: Supply | null = null;
  game: GameReport | null = null;

  constructor(
    private readonly auditor: LogAuditor,
    private readonly store: KeyValueStore,
    readonly ledger: Ledger,
    private readonly witnessCheck: WitnessCheck,
    private readonly vaultCheck: VaultCheck,
  ) {}

  /** False if nothing can be judged by it. */
  async replay(): Promise<boolean> {
    const { auditor, ledger } = this;
    const { findings, options, source, manifest } = auditor;
    const supplyCheck = new SupplyCheck(this.store, ledger);
    const claimCheck = new ClaimCheck(auditor, ledger);
    const replayed = await auditor.replay(this.store, ledger, ledger, {
      claimedSize: manifest.ledger.size,
      check: async (entry) => {
        this.vaultCheck.noteLedger(entry);
        await supplyCheck.note(entry.events);
        claimCheck.note(entry.header, entry.events);
        return [...(await this.check(entry)), ...(await this.witnessCheck.note(entry))];
      },
    });
    if (replayed && ledger.size === 0) findings.add({ log: LEDGER, index: 0 }, 'The ledger has no genesis.');
    if (!replayed || ledger.size === 0) return false;
    const { supply, problems } = await supplyCheck.conclude();
    this.supply = supply;
    this.game = await claimCheck.conclude();
    findings.add({ log: LEDGER, index: ledger.size - 1 }, ...problems);

    if (options.since)
      await this.requireExtends(options.since, 'The saved checkpoint', replayed.tree, { needsMember: false });
    if (!source.exported) return true;
    for await (const { name, note } of source.exported.checkpoints()) {
      const checkpoint = attempt(() => parseCheckpoint(note));
      if (checkpoint instanceof Refusal)
        findings.add({ log: LEDGER, index: 0 }, `${name} is damaged. ${checkpoint.message}`);
      else await this.requireExtends(checkpoint, name, replayed.tree, { needsMember: true });
    }
    return true;
  }

  /** The result checks each of the log's entries, in order, against the ledger entries that came before it. */
  timeCheckFor(log: string): (header: EntryHeader) => Promise<string[]> {
    let excluding: Anchor | null = null;
    let next: Anchor | null | undefined;
    return async ({ index, time, ledgerIndex }) => {
      if (next === undefined) next = await this.firstAnchorFrom(log, 1);
      while (next && next.size <= index)
        [excluding, next] = [next, await this.firstAnchorFrom(log, next.size + 1)];
      const problem =
        backdating(time, Number(await this.ledger.timeAt(ledgerIndex)), `ledger entry ${ledgerIndex}`) ??
        (excluding && backdating(time, excluding.time, `the anchor in ledger entry ${excluding.index}`));
      return problem ? [problem] : [];
    };
  }

  /** Holds a replayed log against each of its anchors. `tailEntries` more were written while it was read. */
  async checkAnchors(
    { tree, report }: { tree: LogTree; report: LogReport },
    tailEntries: number,
  ): Promise<void> {
    const { name: log, entries } = report;
    for await (const { key, value } of this.store.scan({ prefix: anchorPrefix(log) })) {
      const size = trailingNumber(key);
      const { root, index, time, signer } = decode(anchorRecord, value, 'anchor');
      const anchor = `ledger entry ${index}, signed by ${hex0x(signer)}`;
      if (size > entries) {
        const { manifest, unsettledFrom, findings } = this.auditor;
        const isRecent = index >= manifest.ledgerSizeBefore && time >= unsettledFrom;
        if (index >= this.checkpointedSize && (size <= entries + tailEntries || isRecent)) continue;
        return findings.add(
          { log, index: entries },
          `The log ends after ${entries} entries, but ${anchor}, anchors ${size}.`,
        );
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

  private async firstAnchorFrom(log: string, size: number): Promise<Anchor | null> {
    const [row] = await collect(
      this.store.scan({ prefix: anchorPrefix(log), start: numberBytes(size), limit: 1 }),
    );
    return row ? { ...decode(anchorRecord, row.value, 'anchor'), size: trailingNumber(row.key) } : null;
  }

  private async check({
    header: { index, time, signer },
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
              value: encode(anchorRecord, { root: event.root, index, time, signer }),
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

  private async requireExtends(
    checkpoint: SignedCheckpoint,
    name: string,
    tree: LogTree,
    { needsMember }: { needsMember: boolean },
  ): Promise<void> {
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
    // Lines of other keys are passed over, as signed-note asks. The auditor's own copy needs no signature at all.
    const claimed = ledger.roster.all.filter(
      (member) => signaturesBy(noteKeyOf(member), checkpoint.signatures).length > 0,
    );
    if ((needsMember && signers.length === 0) || signers.length < claimed.length)
      findings.add(place, `${name} has a signature that is no member's.`);
    this.checkpointedSize = Math.max(this.checkpointedSize, size);
  }
}
