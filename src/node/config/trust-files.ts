import { quote } from '../../base/refusal.ts';
import { readTextFile, readUserFile } from '../../base/text/user-files.ts';
import type { Policy } from '../../formats/transparency/policy.ts';
import { POLICY_KIB_MAX, parsePolicy } from '../../formats/transparency/policy.ts';
import type { Authorities } from '../../formats/transparency/timestamp.ts';

// The files that name outside parties, for a node and for a verifier.

const CA_KIB_MAX = 1024;

export async function readPolicyFile(path: string): Promise<Policy> {
  const text = await readTextFile(path, 'witness policy', POLICY_KIB_MAX);
  return parsePolicy(text, `The witness policy ${quote(path, 300)}`);
}

export async function readCaFile(path: string): Promise<Authorities> {
  const bytes = await readUserFile(path, 'time-stamp CA', CA_KIB_MAX);
  const { parseAuthorities } = await import('../../formats/transparency/timestamp.ts');
  return parseAuthorities(bytes, `The time-stamp CA ${quote(path, 300)}`);
}

/** Null unless it is an address that a node can post to. */
export function httpUrlOf(text: string): URL | null {
  return /^https?:\/\//i.test(text.trim()) && URL.canParse(text) ? new URL(text) : null;
}
