import { EMPTY } from '../base/bytes.ts';
import { at, collect } from '../base/collections.ts';
import { Refusal } from '../base/refusal.ts';
import type { LedgerEvent } from '../events/ledger.ts';
import { isAttestation } from '../events/ledger.ts';
import { lineOfCosignature } from '../formats/transparency/cosignature.ts';
import type { Policy } from '../formats/transparency/policy.ts';
import { originOf } from '../formats/transparency/signed-note.ts';
import type { Authorities } from '../formats/transparency/timestamp.ts';
import { isoTime } from '../log/entry-time.ts';
import { LogTree } from '../log/log-tree.ts';
import { LEDGER } from '../log/names.ts';
import type { Cosigned } from '../projections/ledger/attestations.ts';
import type { Ledger } from '../projections/ledger/ledger.ts';
import type { Word } from '../proofs/outside-parties.ts';
import { authoritysWord, jointWord, witnessesWord } from '../proofs/outside-parties.ts';
import type { KeyValueStore } from '../storage/key-value.ts';
import { keyOf } from '../storage/keys.ts';
import type { AppliedEntry, LogAuditor } from './log-auditor.ts';
import { SCRATCH_SPACES } from './scratch.ts';

/** A busy cluster has a checkpoint attested each minute. */
const UNATTESTED_AGE_MS_MAX = 2 * 60_000;

/** The first `size` ledger entries existed by `time`, on the word of `parties`. */
export type Attested = Word & { size: number };

const quietKey = (index: number): Buffer => keyOf(SCRATCH_SPACES.attestationEntry, index);

/** Holds the ledger's attestations against its tree, and against the parties that the auditor names. */
export class WitnessCheck {
  private readonly tree: LogTree;

  constructor(
    private readonly auditor: LogAuditor,
    private readonly store: KeyValueStore,
    private readonly ledger: Ledger,
  ) {
    this.tree = new LogTree(store, LEDGER);
  }

  /** Runs after each ledger entry, and returns its problems. */
  async note({ header, events }: AppliedEntry<LedgerEvent>): Promise<string[]> {
    const problems: string[] = [];
    for (const { size, root } of events.filter(isAttestation))
      if (!(await this.tree.root(size)).equals(root))
        problems.push(`It records an outside party's word on another history of ${size} entries.`);
    if (events.every(isAttestation)) await this.store.write([{ key: quietKey(header.index), value: EMPTY }]);
    return problems;
  }

  /**
   * The first `dueSize` entries must be attested, and so must all but the latest. Null if no party is named,
   * or none attested.
   */
  async conclude(dueSize: number): Promise<Attested | null> {
    const { policy, authorities } = this.auditor.options;
    const named: [what: string, Attested | null][] = [];
    if (policy) this.checkLogs(policy);
    if (policy?.quorum) named.push(['The policy', await this.latestWitnessed(policy)]);
    if (authorities) named.push(['The time-stamp CA', await this.latestTimestamped(authorities)]);
    for (const [what, attested] of named) await this.requireRecent(what, attested?.size ?? 0, dueSize);
    const found = named.flatMap(([, attested]) => attested ?? []);
    if (found.length === 0 || found.length < named.length) return null;
    return { ...jointWord(found), size: Math.min(...found.map(({ size }) => size)) };
  }

  /** The ledger holds no signature of the log key, so only the key's name can be checked. */
  private checkLogs({ logs }: Policy): void {
    if (logs.length > 0 && !logs.some(({ name }) => name === originOf(this.ledger.genesis)))
      this.auditor.findings.add(
        { log: LEDGER, index: 0 },
        'The policy is not met: its "log" lines name only other logs.',
      );
  }

  private async latestWitnessed(policy: Policy): Promise<Attested | null> {
    const { genesis, attestations } = this.ledger;
    const wordOf = (cosigned: Cosigned[]): Word | null =>
      witnessesWord(
        { ...policy, logs: [] },
        { ...at(cosigned, 0), genesis, signatures: cosigned.map(lineOfCosignature) },
      );
    const witnesses = policy.witnesses.map(({ key }) => key.publicKey);
    const cosigned = await attestations.latestCosigned(
      witnesses,
      (found) => found.length > 0 && wordOf(found) !== null,
    );
    return cosigned && { ...(wordOf(cosigned) as Word), size: at(cosigned, 0).size };
  }

  private async latestTimestamped(authorities: Authorities): Promise<Attested | null> {
    const { genesis, attestations } = this.ledger;
    let latest: Attested | null = null;
    for await (const party of attestations.parties()) {
      const [event] = await collect(attestations.latest(party, 1));
      if (event?.type !== 'CheckpointTimestamped' || event.size <= (latest?.size ?? 0)) continue;
      const word = await authoritysWord(authorities, { ...event, genesis }, event.timestampToken);
      if (!(word instanceof Refusal)) latest = { ...word, size: event.size };
    }
    return latest;
  }

  private async requireRecent(what: string, attestedSize: number, dueSize: number): Promise<void> {
    const { findings, manifest, latestTime } = this.auditor;
    let index = attestedSize;
    while (await this.store.has(quietKey(index))) index++;
    if (index >= this.ledger.size) return;
    const time = Number(await this.ledger.timeAt(index));
    if (
      attestedSize > 0 &&
      index >= dueSize &&
      time >= Math.max(manifest.takenAt, latestTime) - UNATTESTED_AGE_MS_MAX
    )
      return;
    const causes = 'They were down or were never asked, or this history is a fork that they refuse.';
    findings.add(
      { log: LEDGER, index },
      `${what} is not met: its parties have attested nothing from this entry of ${isoTime(time)} on. ${causes}`,
    );
  }
}
