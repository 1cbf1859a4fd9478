import { readFile, writeFile } from 'node:fs/promises';
import type { GoToolchain } from './go-build.ts';

const RETRY_AFTER_MS = 24 * 3600 * 1000;

type FailedBuild = { fingerprint: string; failedAt: number; problem: string };

/** Remembers a failed build, so that the next starts do not spend minutes on the same failure. */
export async function recordFailure(
  file: string,
  { fingerprint }: GoToolchain,
  problem: string,
): Promise<void> {
  const failure: FailedBuild = { fingerprint, failedAt: Date.now(), problem };
  await writeFile(file, JSON.stringify(failure));
}

/** Why a build with this toolchain failed within the last day, or null if none did. */
export async function recentFailure(file: string, go: GoToolchain): Promise<string | null> {
  try {
    const { fingerprint, failedAt, problem }: FailedBuild = JSON.parse(await readFile(file, 'utf8'));
    const isRecent = Math.abs(Date.now() - failedAt) < RETRY_AFTER_MS;
    return isRecent && fingerprint === go.fingerprint ? problem : null;
  } catch {
    return null;
  }
}
