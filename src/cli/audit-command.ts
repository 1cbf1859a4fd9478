import type { Command } from 'commander';
import type { AuditReport } from '../audit/audit.ts';
import { loadHasher } from '../formats/hasher.ts';
import { printable } from '../refusal.ts';
import { type ApiFlags, apiCommand, clientFor, hashArgument } from './arguments.ts';
import { counted, print, table, withProgress } from './output.ts';

/** The command has printed its result, and the result is a failure. */
export class VerificationFailed extends Error {}

export function addAuditCommand(program: Command, signal: AbortSignal): void {
  apiCommand(program, 'audit', "replay every log from genesis, and compare the result with the nodes' state")
    .option('--genesis <hash>', 'fail unless the cluster has this genesis hash', hashArgument('genesis hash'))
    .action(async (flags: ApiFlags & { genesis?: Buffer }) => {
      const [{ audit }, { remoteSource }] = await Promise.all([
        import('../audit/audit.ts'),
        import('../audit/remote-source.ts'),
      ]);
      // Loading it also puts the native Keccak in place.
      await loadHasher();
      const source = remoteSource(await clientFor(flags, signal));
      const report = await withProgress('Replaying', 'entries', (onProgress) =>
        audit(source, { genesis: flags.genesis, signal, onProgress }),
      );
      print(flags.json, report, () => describe(report));
      if (!report.ok) throw new VerificationFailed();
    });
}

function describe({ ok, entries, genesis, stateRoot, nodes, findings }: AuditReport): string {
  const replayed = `${counted(entries, 'entry', 'entries')} replayed`;
  if (!ok) {
    const rows = findings.map(({ log, index, problem }) => `${log}, index ${index}\n  ${printable(problem)}`);
    return [`Audit FAILED: ${counted(findings.length, 'finding')}, ${replayed}.`, ...rows].join('\n\n');
  }
  const rows = nodes.map(({ overlay, chunks, gcSize, indexDigest, compared }) => [
    overlay.slice(0, 16),
    chunks,
    gcSize,
    indexDigest.slice(0, 16),
    compared ? 'matches' : 'did not answer',
  ]);
  return [
    `Audit passed: ${replayed}.`,
    table([
      ['Genesis', genesis ?? ''],
      ['State root', stateRoot ?? ''],
    ]),
    table([['NODE', 'CHUNKS', 'GCSIZE', 'INDEXDIGEST', 'ITS OWN STATE'], ...rows]),
  ].join('\n\n');
}
