import { hex, hex0x } from '../base/bytes.ts';

/** `signer` is who signed the entry at that index, where that is known. */
export type Finding = { log: string; index: number; problem: string; signer?: string };
export type Whereabouts = { log: string; index: number; signer?: Buffer | undefined };

export const FINDINGS_MAX = 1000;

export class Findings {
  readonly all: Finding[] = [];

  add({ log, index, signer }: Whereabouts, ...problems: string[]): void {
    for (const problem of problems.slice(0, FINDINGS_MAX - this.all.length)) {
      this.all.push({ log, index, problem, ...(signer ? { signer: hex0x(signer) } : {}) });
    }
  }
}

export function mismatches<Figures extends Record<string, number | Buffer>>(
  replayed: Figures,
  claimed: NoInfer<Figures>,
): string[] {
  const show = (value: unknown): string => (Buffer.isBuffer(value) ? hex(value) : String(value));
  return Object.keys(replayed)
    .filter((name) => show(replayed[name]) !== show(claimed[name]))
    .map(
      (name) =>
        `The node claims the ${name} ${show(claimed[name])}, but replay gives ${show(replayed[name])}.`,
    );
}
