import { codeOf, messageOf, quote, Refusal } from '../base/refusal.ts';

const OUT_OF_SPACE = ['ENOSPC', 'EDQUOT', 'EFBIG'];

/** Turns a system call's error into a refusal that names the path. Any other error is returned as it is. */
export function diskFailure(path: string, cause: unknown, whenFull = 'Free some space.'): unknown {
  if (!(cause instanceof Error && 'syscall' in cause)) return cause;
  const where = quote(path, 300);
  if (OUT_OF_SPACE.includes(String(codeOf(cause))))
    return new Refusal('storage_full', `The disk that holds ${where} is full. ${whenFull}`, { cause });
  const remedy = 'Check the disk and the permissions, and try again.';
  return new Refusal('internal', `Cannot write to ${where} (${messageOf(cause)}). ${remedy}`, { cause });
}

/** Runs work that changes files at or under this path. */
export function changingFiles<T>(path: string, work: () => Promise<T>): Promise<T> {
  return work().catch((cause) => Promise.reject(diskFailure(path, cause)));
}
