import { hex } from '../base/bytes.ts';
import { nodeLogName } from '../events/localstore.ts';
import { isSignedBy, recoverSigner } from '../formats/keys/identity.ts';
import { isoTime } from '../log/entry-time.ts';
import { LEDGER } from '../log/names.ts';
import type { Ledger } from '../projections/ledger/ledger.ts';
import type { IndexClaim } from '../proofs/member-reports.ts';
import { digestOfReport } from '../proofs/member-reports.ts';
import type { Member } from '../rules/ledger/state.ts';
import type { LogAuditor } from './log-auditor.ts';
import type { Manifest } from './manifest.ts';
import { digestOfManifest, exportChallenge } from './manifest.ts';

/** Under version 1 of the rules no challenge is signed, and only the clock shows that an answer is old. */
const UNCHALLENGED_AGE_MS_MAX = 15 * 60_000;

/**
 * Whether the description of the logs is a member's, is fresh, and agrees with what the other members signed.
 */
export class ServerCheck {
  constructor(
    private readonly auditor: LogAuditor,
    private readonly ledger: Ledger,
    private readonly challenge: Buffer,
  ) {}

  /** Call it once the ledger has been replayed. */
  checkManifest(manifest: Manifest): void {
    const { auditor, ledger } = this;
    const { exported, isRelayed } = auditor.source;
    const problem = exported
      ? this.problemOfExport(manifest)
      : isRelayed
        ? this.problemOfAnswer(manifest)
        : null;
    if (problem) auditor.findings.add({ log: LEDGER, index: ledger.size - 1 }, problem);
  }

  /** What the member says that its log comes to. Null if it did not answer, or if the answer is not its own. */
  claimOf(member: Member): IndexClaim | null {
    const { manifest } = this.auditor;
    const claim = manifest.logs.find(({ name }) => name === nodeLogName(member.overlay))?.claim ?? null;
    return manifest.challenged && !this.reportOf(member) ? null : claim;
  }

  /** Call it once every log has been replayed. */
  checkEnds(): void {
    const { logs, findings } = this.auditor;
    for (const member of this.ledger.roster.current) {
      for (const { log, size } of this.reportOf(member)?.reached ?? []) {
        const { entries = 0, root = null } = logs.find(({ name }) => name === log) ?? {};
        if (root !== null && entries < size)
          findings.add(
            { log, index: entries },
            `The log ends after ${entries} entries, but member ${hex(member.overlay)} has applied ${size}.`,
          );
      }
    }
  }

  private reportOf({ overlay, signer }: Member): { reached: { log: string; size: number }[] } | null {
    const { manifest, source } = this.auditor;
    const report = manifest.challenged?.reports.find((each) => each.overlay.equals(overlay));
    const claim = manifest.logs.find(({ name }) => name === nodeLogName(overlay))?.claim;
    if (!manifest.challenged || !report || !claim) return null;
    const challenge = source.exported ? manifest.challenged.challenge : this.challenge;
    return isSignedBy(
      signer,
      digestOfReport(this.ledger.genesis, challenge, { ...report, claim }),
      report.signature,
    )
      ? report
      : null;
  }

  private problemOfExport(manifest: Manifest): string | null {
    if (!this.isSignedByOneOf(this.ledger.roster.all, manifest))
      return 'No member signed export.json as it is, so its logs may have been cut short.';
    const hasChunks = Boolean(this.auditor.source.exported?.frames());
    if (!manifest.challenged || manifest.challenged.challenge.equals(exportChallenge({ hasChunks })))
      return null;
    return hasChunks
      ? 'export.json says that the export has chunks, which its member did not sign.'
      : 'The export was made with chunks, and they have been taken out.';
  }

  private problemOfAnswer(manifest: Manifest): string | null {
    if (!this.isSignedByOneOf(this.ledger.roster.current, manifest))
      return 'No member signed the description of the logs as it arrived. Something on the way has changed it.';
    if (this.ledger.rulesVersion >= 2)
      return manifest.challenged?.challenge.equals(this.challenge)
        ? null
        : 'The description of the logs is no answer to this audit, and may be an old one.';
    if (Date.now() - manifest.takenAt <= UNCHALLENGED_AGE_MS_MAX) return null;
    return `The description of the logs is dated ${isoTime(manifest.takenAt)}. It is an old one, or one of the two clocks is wrong.`;
  }

  private isSignedByOneOf(members: readonly Member[], manifest: Manifest): boolean {
    const signer = recoverSigner(digestOfManifest(manifest), manifest.signature);
    return members.some((member) => signer?.equals(member.signer));
  }
}
