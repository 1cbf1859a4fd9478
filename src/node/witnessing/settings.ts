import { quote, Refusal } from '../../base/refusal.ts';
import type { Policy } from '../../formats/transparency/policy.ts';
import { completionOf } from '../../formats/transparency/policy.ts';
import type { NoteKey } from '../../formats/transparency/signed-note.ts';
import { formatVerifierKey } from '../../formats/transparency/signed-note.ts';
import type { Authorities } from '../../formats/transparency/timestamp.ts';
import type { Config } from '../config/options.ts';
import { httpUrlOf, readCaFile, readPolicyFile } from '../config/trust-files.ts';

/** The outside parties that a node submits checkpoints to. */
export type WitnessSettings = {
  policy: Policy | null;
  timestampUrl: URL | undefined;
  authorities: Authorities | undefined;
};

/** Null if the node has none. It is read before anything is started or stored. */
export async function readWitnessSettings({
  witnessPolicy,
  timestampUrl,
  timestampCa,
}: Config): Promise<WitnessSettings | null> {
  if (!witnessPolicy && !timestampUrl) return null;
  return {
    policy: witnessPolicy ? await readSubmissionPolicy(witnessPolicy) : null,
    timestampUrl,
    authorities: timestampCa ? await readCaFile(timestampCa) : undefined,
  };
}

/** A verifier needs no URLs, but a node must be able to reach a quorum. */
async function readSubmissionPolicy(path: string): Promise<Policy> {
  const policy = await readPolicyFile(path);
  const unusable = (problem: string): Refusal =>
    new Refusal('bad_configuration', `The witness policy ${quote(path, 300)} ${problem}`);
  const example = 'such as https://witness.example';
  const unreachable = policy.witnesses.find(({ url }) => url === null);
  for (const { url, line } of policy.witnesses)
    if (url !== null && !httpUrlOf(url))
      throw unusable(`is invalid on line ${line}: what follows the key is no URL, ${example}.`);
  if (unreachable && (!policy.quorum || completionOf(policy.quorum, ({ url }) => (url ? 0 : null)) === null))
    throw unusable(
      `gives the witness ${quote(unreachable.name)} on line ${unreachable.line} no URL. Add it after the key, ${example}.`,
    );
  if (policy.witnesses.length === 0)
    throw unusable('names no witness. Add a line "witness NAME KEY URL", or leave --witness-policy out.');
  return policy;
}

/** A policy that names other logs would refuse every checkpoint of this one. */
export function checkPolicyLogs(policy: Policy | null, own: NoteKey): Refusal | null {
  if (!policy?.logs.length || policy.logs.some((key) => formatVerifierKey(key) === formatVerifierKey(own)))
    return null;
  const problem = 'The "log" lines of the witness policy name only other logs.';
  return new Refusal('bad_configuration', `${problem} Remove them, or add "log ${formatVerifierKey(own)}".`);
}
