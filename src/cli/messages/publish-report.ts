import { Refusal } from '../../base/refusal.ts';
import { counted } from '../../base/text/quantities.ts';
import { note, printLine } from '../terminal/output.ts';
import type { Outcome } from './line-messages.ts';

/** Past this many, refused lines are only counted, so that the summary is not lost among them. */
const ERRORS_SHOWN_MAX = 20;

/** Tells what became of each line of the input, and where to go on if the run ends early. */
export class PublishReport {
  readonly counts = { accepted: 0, duplicate: 0, refused: 0 };
  /** The last line of a request whose outcome is not known, or null if there is no such request. */
  private unknownThrough: number | null = null;

  constructor(
    readonly json: boolean,
    /** Every line before this one has been published or reported as refused. */
    private nextLine: number,
  ) {}

  beginRequest(lastLine: number): void {
    this.unknownThrough = lastLine;
  }

  /** The lines of the request that have no outcome yet are known not to be published. */
  endRequest(): void {
    this.unknownThrough = null;
  }

  /** Counts the outcomes before it prints any, so that the place to resume is right even if printing fails. */
  async record(outcomes: { line: number; outcome: Outcome }[]): Promise<void> {
    const verdicts = outcomes.map(({ line, outcome }) => {
      this.nextLine = line + 1;
      if (!(outcome instanceof Refusal)) {
        this.counts[outcome.status]++;
        return { line, ...outcome };
      }
      this.noteRefusal(line, outcome);
      return { line, status: 'refused', reason: outcome.reason, message: outcome.message };
    });
    for (const verdict of this.json ? verdicts : [])
      await printLine(JSON.stringify(verdict), 'Messages were published whose verdicts are lost.');
  }

  summary(): string {
    const { accepted, duplicate, refused } = this.counts;
    const others = [duplicate && `${duplicate} were there already.`, refused && `Refused: ${refused}.`];
    return [`Published ${counted(accepted, 'message')}.`, ...others.filter(Boolean)].join(' ');
  }

  /** For a run that ends before its input does. `isRepeatable` means that sending a line twice does no harm. */
  howToResume(isRepeatable: boolean): string {
    const { nextLine, unknownThrough, counts } = this;
    if (unknownThrough === null && counts.accepted + counts.duplicate === 0) return 'Nothing was published.';
    const resume = `To resume, give the same input again with --from-line ${nextLine}`;
    if (unknownThrough === null || isRepeatable) return `${this.summary()} ${resume}.`;
    return [
      this.summary(),
      `Lines ${nextLine} to ${unknownThrough} got no answer, so some of them may be published too.`,
      `${resume}, or with the line after the last that "skep subscribe STREAM --last 1 --no-live" shows.`,
    ].join(' ');
  }

  private noteRefusal(line: number, { message }: Refusal): void {
    const count = ++this.counts.refused;
    if (this.json || count > ERRORS_SHOWN_MAX + 1) return;
    note(
      count > ERRORS_SHOWN_MAX
        ? `error: More lines are refused, from line ${line} on. They are counted below, and --json lists them all.`
        : `error: line ${line}: ${message}`,
    );
  }
}
