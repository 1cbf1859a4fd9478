import type { Command } from 'commander';
import { printable } from '../base/refusal.ts';
import { explainingText, readTextFile } from '../base/text/user-files.ts';
import { NOTE_BYTES_MAX, parseCheckpoint, tidyCheckpoint } from '../formats/transparency/signed-note.ts';
import { readCaFile, readPolicyFile } from '../node/config/trust-files.ts';
import type { Trust } from '../proofs/outside-parties.ts';
import type { Scope } from '../proofs/scope.ts';

export type TrustFlags = { policy?: string; timestampCa?: string };

/** A checkpoint is ASCII, but for the em dash that starts each signature, which mail turns into a hyphen. */
const FOREIGN_TO_CHECKPOINTS = /[^\t\n -~—]|(?<=^[ \t]*)[-?]/mu;

export function withTrustOptions(command: Command): Command {
  return command
    .option('--policy <file>', 'fail unless the witnesses of this C2SP tlog-policy have seen the history')
    .option('--timestamp-ca <file>', 'fail unless an authority under these certificates has time-stamped it');
}

export async function readTrust({ policy, timestampCa }: TrustFlags): Promise<Trust> {
  return {
    policy: policy === undefined ? undefined : await readPolicyFile(policy),
    authorities: timestampCa === undefined ? undefined : await readCaFile(timestampCa),
  };
}

export async function readCheckpointFile(path: string): Promise<string> {
  const text = await readTextFile(path, 'checkpoint', NOTE_BYTES_MAX / 1024);
  const checkpoint = tidyCheckpoint(text);
  await explainingText(text, () => parseCheckpoint(checkpoint), FOREIGN_TO_CHECKPOINTS);
  return checkpoint;
}

export function describeScope({ checked, notChecked }: Scope): string {
  const listed = (title: string, items: string[]): string =>
    [title, ...items.map((item) => `- ${printable(item)}`)].join('\n');
  return `${listed('Checked:', checked)}\n\n${listed('Not checked:', notChecked)}`;
}
