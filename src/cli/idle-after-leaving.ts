import { once } from 'node:events';
import { DepartedRefusal } from '../node/start/departure.ts';
import type { Startup } from '../node/start/environment.ts';
import { note } from './terminal/output.ts';

const IDLE =
  'This node is no longer a member of the cluster. Use another. To join again, start with an empty --data-dir.';

/**
 * Runs a node. If it has left the cluster, now or earlier, the process stays up and answers only probes.
 * Kubernetes and Docker restart whatever exits, and would otherwise do so for ever.
 */
export async function runThenIdle(
  startup: Startup,
  runNode: (startup: Startup) => Promise<void>,
): Promise<void> {
  const { config, logger, teardown, signal } = startup;
  await runNode(startup).catch((error) => {
    if (!(error instanceof DepartedRefusal)) throw error;
    note(error.message);
  });
  await teardown.run();
  if (signal.aborted) return;

  const [{ ApiServer }, { Certificate }] = await Promise.all([
    import('../api/server.ts'),
    import('../api/http/certificate.ts'),
  ]);
  const certificate = await Certificate.open(startup);
  const access = { token: undefined, publicReads: false, hosts: [], origins: [] };
  const api = await ApiServer.listen({ ...config.apiAddr, ...access, logger, certificate, departure: IDLE });
  note(`Idling at ${api.url} until stopped, because of --idle-after-leaving.`);
  if (!signal.aborted) await once(signal, 'abort');
  await api.close(0);
}
