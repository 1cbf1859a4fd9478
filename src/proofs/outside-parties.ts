import { asValue, quote, Refusal } from '../base/refusal.ts';
import { cosignatureBy, OUTSIDE_CLOCK_LEAD_MS_MAX } from '../formats/transparency/cosignature.ts';
import type { Policy } from '../formats/transparency/policy.ts';
import { completionOf } from '../formats/transparency/policy.ts';
import type { Checkpoint, NoteKey, SignedCheckpoint } from '../formats/transparency/signed-note.ts';
import { isSignedWith, originOf, textOf } from '../formats/transparency/signed-note.ts';
import type { Authorities } from '../formats/transparency/timestamp.ts';
import { isoTime } from '../log/entry-time.ts';

// What witnesses and time-stamp authorities say of a checkpoint, judged by the verifier's own keys.

/** Whose word the verifier takes. Each that is given must be met. */
export type Trust = { policy?: Policy | undefined; authorities?: Authorities | undefined };

export type AttestedCheckpoint = { checkpoint: SignedCheckpoint; timestampToken: Buffer | null };

/** `time` is null for a policy that needs no witness. */
export type Word = { time: number | null; parties: string[] };

const isPlausible = (time: number): boolean => time <= Date.now() + OUTSIDE_CLOCK_LEAD_MS_MAX;

/** When the policy's quorum was complete on this checkpoint, or null if it is not met. */
export function witnessesWord({ logs, quorum }: Policy, checkpoint: SignedCheckpoint): Word | null {
  const isLogs = (key: NoteKey): boolean =>
    key.name === originOf(checkpoint.genesis) && isSignedWith(key, checkpoint);
  if (logs.length > 0 && !logs.some(isLogs)) return null;
  if (!quorum) return { time: null, parties: [] };
  const times = new Map<string, number>();
  const time = completionOf(quorum, ({ name, key }) => {
    const seen = (cosignatureBy(key, checkpoint)?.seconds ?? Number.NaN) * 1000;
    if (!isPlausible(seen)) return null;
    times.set(name, seen);
    return seen;
  });
  return time === null
    ? null
    : { time, parties: [...times].flatMap(([name, seen]) => (seen <= time ? name : [])) };
}

/** The time stamp's time, or why it does not count. */
export async function authoritysWord(
  authorities: Authorities,
  checkpoint: Checkpoint,
  token: Buffer,
): Promise<Word | Refusal> {
  const { verifyTimestamp } = await import('../formats/transparency/timestamp.ts');
  const stamp = await verifyTimestamp(token, Buffer.from(textOf(checkpoint)), authorities).catch(asValue);
  if (stamp instanceof Refusal) return stamp;
  if (isPlausible(stamp.time)) return { time: stamp.time, parties: [stamp.authority] };
  return new Refusal(
    'bad_proof',
    `The time stamp is dated ${isoTime(stamp.time)}, which is still to come by this machine's clock.`,
  );
}

/** Everything that the verifier names is needed, so the latest of these completes its quorum. */
export function jointWord(words: readonly Word[]): Word {
  const times = words.flatMap(({ time }) => time ?? []);
  return {
    time: times.length > 0 ? Math.max(...times) : null,
    parties: words.flatMap(({ parties }) => parties),
  };
}

/** The earliest time by which the trusted parties had seen one of the checkpoints. Throws if they have not. */
export async function requireTrust(
  { policy, authorities }: Trust,
  attested: readonly AttestedCheckpoint[],
): Promise<Word> {
  const words: Word[] = [];
  if (policy && (policy.quorum || policy.logs.length > 0)) {
    const met = attested.flatMap(({ checkpoint }) => witnessesWord(policy, checkpoint) ?? []);
    words.push(earliestOf(met) ?? notMet('the policy', whyPolicyFails(policy, attested)));
  }
  if (authorities) {
    const outcomes = await Promise.all(
      attested.flatMap(({ checkpoint, timestampToken: token }) =>
        token ? authoritysWord(authorities, checkpoint, token) : [],
      ),
    );
    const why =
      outcomes.find((outcome) => outcome instanceof Refusal)?.message ?? 'It carries no time stamp.';
    words.push(
      earliestOf(outcomes.filter((outcome): outcome is Word => !(outcome instanceof Refusal))) ??
        notMet('the time-stamp CA', why),
    );
  }
  return jointWord(words);
}

function earliestOf(words: Word[]): Word | undefined {
  return words.sort((one, other) => Number(one.time) - Number(other.time))[0];
}

function whyPolicyFails(policy: Policy, attested: readonly AttestedCheckpoint[]): string {
  if (attested.length === 0) return 'It carries no checkpoint that an outside party has seen.';
  if (attested.some(({ checkpoint }) => witnessesWord({ ...policy, logs: [] }, checkpoint)))
    return 'None of the keys in its "log" lines signed the checkpoint.';
  const signed = policy.witnesses.filter(({ key }) =>
    attested.some(({ checkpoint }) => cosignatureBy(key, checkpoint)),
  );
  const names = signed.map(({ name }) => quote(name)).join(', ') || 'none of its witnesses';
  return `No checkpoint has the quorum, dated no later than this machine's clock. It has cosignatures of ${names}.`;
}

function notMet(what: string, why: string): never {
  throw new Refusal(
    'bad_proof',
    `The receipt does not meet ${what}. ${why} Check your file, or ask for a new receipt.`,
  );
}
