import { hex, keccak256, mapKey } from '../base/bytes.ts';
import { addTo, at, slices } from '../base/collections.ts';
import { asValue, Refusal } from '../base/refusal.ts';
import type { LedgerEvent } from '../events/ledger.ts';
import { openingOf, type Witness } from '../formats/swarm/incentives/inclusion.ts';
import { challengeOf } from '../formats/swarm/incentives/sample.ts';
import { LEDGER } from '../log/names.ts';
import type { Ledger } from '../projections/ledger/ledger.ts';
import { checkOpening } from '../rules/ledger/incentives/claims.ts';
import { roundAt, stakesOf } from '../rules/ledger/incentives/records.ts';
import { OFFENCES, reportOfStake, type StakeReport } from '../rules/ledger/incentives/reports.ts';
import type { LogAuditor } from './log-auditor.ts';

/** `openings` counts the proofs whose bytes were checked again. It is null unless bytes were asked for. */
export type GameReport = { claims: number; openings: number | null; stakes: StakeReport[] };

type Claim = {
  index: number;
  signer: Buffer;
  round: number;
  anchor: Buffer;
  segment: number;
  witnesses: Witness[];
};
type Opened = Claim & { witness: Witness };

export const CLAIMS_REOPENED_MAX = 1000;
const READ_CHUNKS = 64;

/** What the storage game has shown. Replay judges a claim's hashes, and this the bytes that stay in its chunks. */
export class ClaimCheck {
  private count = 0;
  private readonly latest: Claim[] = [];
  /** By member, the ledger index of its last freeze for a sample. */
  private readonly frozenAt = new Map<string, number>();

  constructor(
    private readonly auditor: LogAuditor,
    private readonly ledger: Ledger,
  ) {}

  note({ index, signer }: { index: number; signer: Buffer }, events: readonly LedgerEvent[]): void {
    for (const event of events) {
      if (event.type !== 'CommandApplied' || event.cause.type !== 'Skep') continue;
      const { command } = event.cause;
      for (const effect of event.effects) {
        if (effect.type === 'StakesFrozen' && effect.offence !== 'withheld')
          for (const overlay of effect.overlays) this.frozenAt.set(hex(overlay), index);
        if (effect.type !== 'StorageProved' || command.type !== 'ClaimRound') continue;
        const { round, anchor, secondAnchor } = effect;
        this.count++;
        this.latest.push({
          index,
          signer,
          round,
          anchor,
          segment: challengeOf(secondAnchor).segment,
          witnesses: command.witnesses,
        });
        if (this.latest.length > CLAIMS_REOPENED_MAX) this.latest.shift();
      }
    }
  }

  /** Null for a cluster that has no stake and has had no claim. */
  async conclude(): Promise<GameReport | null> {
    const { ledger, auditor } = this;
    const round = roundAt(ledger.cluster, auditor.manifest.takenAt);
    const stakes = (await stakesOf(ledger)).map((stake) => reportOfStake(stake, round));
    if (stakes.length === 0 && this.count === 0) return null;
    for (const { overlay, offence } of stakes) {
      // A member that was down for a reveal has not been shown to lack anything.
      if (!offence || offence === 'withheld' || !ledger.roster.find(Buffer.from(overlay, 'hex'))) continue;
      auditor.findings.add(
        { log: LEDGER, index: this.frozenAt.get(overlay) ?? 0 },
        `Member ${overlay} was frozen because it ${OFFENCES[offence]}, and has not proved its storage since. Check its disk. This ends with its next proof, or when its stake is withdrawn.`,
      );
    }
    return { claims: this.count, openings: auditor.options.bytes ? await this.reopen() : null, stakes };
  }

  /** A chunk that has been erased or has lapsed is passed over. Whether one is missing is for the other checks to say. */
  private async reopen(): Promise<number> {
    const open = new Map<string, Opened[]>();
    for (const claim of this.latest)
      for (const witness of claim.witnesses) addTo(open, mapKey(witness.address), { ...claim, witness });
    let checked = 0;
    for await (const { address, payload } of this.payloadsOf(open)) {
      const proofs = open.get(mapKey(address)) ?? [];
      // Bytes that do not give the plain hash are a damaged copy, and say nothing about the claim.
      if (
        !proofs.every(({ witness, segment }) => keccak256(openingOf(payload, segment)).equals(witness.pair))
      )
        continue;
      open.delete(mapKey(address));
      for (const { index, signer, round, anchor, segment, witness } of proofs) {
        checked++;
        if (checkOpening(anchor, witness, openingOf(payload, segment)))
          this.auditor.findings.add(
            { log: LEDGER, index, signer },
            `The claim of round ${round} is forged: the bytes of chunk ${hex(address)} do not give its transformed address.`,
          );
      }
    }
    return checked;
  }

  private async *payloadsOf(
    open: Map<string, Opened[]>,
  ): AsyncGenerator<{ address: Buffer; payload: Buffer }> {
    const { source } = this.auditor;
    for await (const frame of (open.size > 0 && source.exported?.frames()) || []) yield* frame;
    for (const { overlay } of source.chunksOf ? this.ledger.roster.current : []) {
      const wanted = [...open.values()].map((proofs) => at(proofs, 0).witness.address);
      for (const addresses of slices(wanted, READ_CHUNKS)) {
        const answers = await source.chunksOf?.(overlay, addresses).catch(asValue);
        if (!answers || answers instanceof Refusal) break;
        for (const [index, answer] of answers.slice(0, addresses.length).entries())
          if (answer.type === 'Found') yield { address: at(addresses, index), payload: answer.payload };
      }
    }
  }
}
