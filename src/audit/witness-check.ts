import { EMPTY } from '../base/bytes.ts';
import { at, collect } from '../base/collections.ts';
import { quote, Refusal } from '../base/refusal.ts';
import type { LedgerEvent } from '../events/ledger.ts';
import { isAttestation } from '../events/ledger.ts';
import { lineOfCosignature, OUTSIDE_CLOCK_LEAD_MS_MAX } from '../formats/transparency/cosignature.ts';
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
import { attestedSizeOf } from '../rules/ledger/attestations.ts';
import type { KeyValueStore } from '../storage/key-value.ts';
import { keyOf } from '../storage/keys.ts';
import type { AppliedEntry, LogAuditor } from './log-auditor.ts';
import { SCRATCH_SPACES } from './scratch.ts';

/** A busy cluster has a checkpoint attested each minute. */
const UNATTESTED_AGE_MS_MAX = 2 * 60_000;

/** The first `size` ledger entries existed by `time`, on the word of `parties`. */
export type Attested = Word & { size: number };

/** The first `size` entries must be attested. With `after`, that must have happened since that time. */
export type Due = { size: number; after: number | null };

/** `detail` says how far each party has got, or why its word does not count. */
type Standing = { what: string; attested: Attested | null; detail: string };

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

  /** All but the latest entries must be attested. Null if no party is named, or none attested. */
  async conclude(due: Due): Promise<Attested | null> {
    const { policy, authorities } = this.auditor.options;
    const standings: Standing[] = [];
    if (policy) this.checkLogs(policy);
    if (policy?.quorum) standings.push(await this.standingOfWitnesses(policy));
    if (authorities) standings.push(await this.standingOfAuthorities(authorities));
    for (const { what, attested, detail } of standings) {
      const gap = await this.gapAfter(attested, due);
      if (!gap) continue;
      const remedy = 'Check your file, and what "skep doctor" says of these parties.';
      this.auditor.findings.add(
        { log: LEDGER, index: gap.index },
        `${what} is not met: ${gap.problem}. ${detail} ${remedy}`,
      );
    }
    const found = standings.flatMap(({ attested }) => attested ?? []);
    if (found.length === 0 || found.length < standings.length) return null;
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

  private async standingOfWitnesses(policy: Policy): Promise<Standing> {
    const reached: string[] = [];
    for (const { name, key } of policy.witnesses) {
      const size = await attestedSizeOf(this.ledger, key.publicKey);
      reached.push(
        size > 0
          ? `${quote(name)} has cosigned ${size} entries`
          : `${quote(name)} has cosigned nothing with that key`,
      );
    }
    return {
      what: 'The policy',
      attested: await this.latestWitnessed(policy),
      detail: `${reached.join(', ')}.`,
    };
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

  private async standingOfAuthorities(authorities: Authorities): Promise<Standing> {
    const { genesis, attestations } = this.ledger;
    let attested: Attested | null = null;
    let refused = 'The ledger has no time stamp.';
    for await (const party of attestations.parties()) {
      const [event] = await collect(attestations.latest(party, 1));
      if (event?.type !== 'CheckpointTimestamped' || event.size <= (attested?.size ?? 0)) continue;
      const word = await authoritysWord(authorities, { ...event, genesis }, event.timestampToken);
      if (word instanceof Refusal) refused = word.message;
      else attested = { ...word, size: event.size };
    }
    const detail = attested ? `The latest time stamp is of ${attested.size} entries.` : refused;
    return { what: 'The time-stamp CA', attested, detail };
  }

  /** Where attestation falls short, or null if it does not. */
  private async gapAfter(
    attested: Attested | null,
    due: Due,
  ): Promise<{ index: number; problem: string } | null> {
    const { manifest, latestTime } = this.auditor;
    const size = attested?.size ?? 0;
    if (
      attested &&
      due.after !== null &&
      (size < due.size || Number(attested.time) < due.after - OUTSIDE_CLOCK_LEAD_MS_MAX)
    )
      return {
        index: size - 1,
        problem: `its parties attested no checkpoint during this audit. Their last word is of ${isoTime(Number(attested.time))}, and they may since have seen a longer or another history`,
      };
    let index = size;
    while (await this.store.has(quietKey(index))) index++;
    if (index >= this.ledger.size) return null;
    const time = Number(await this.ledger.timeAt(index));
    const isRecent = time >= Math.max(manifest.takenAt, latestTime) - UNATTESTED_AGE_MS_MAX;
    if (attested && index >= due.size && isRecent) return null;
    return { index, problem: `no checkpoint that meets it covers this entry of ${isoTime(time)}` };
  }
}
