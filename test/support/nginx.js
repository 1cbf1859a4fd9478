import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { onCleanup, scratchFolder } from '../../harness/cleanup.js';
import { Child, until } from '../../harness/processes.js';
import { installFromCondaForge, run } from './tools.js';

/** The result starts nginx with the content of an http block, and resolves once that listens on the port. */
export async function installNginx() {
  const nginx = await run('nginx', ['-v']).then(
    () => 'nginx',
    async () => join(await installFromCondaForge('nginx'), 'nginx'),
  );
  return async (port, site) => {
    const folder = scratchFolder();
    const spools = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
      (kind) => `${kind}_temp_path ${folder}/${kind};`,
    );
    const main = `daemon off; master_process off; pid ${folder}/pid; events {}`;
    writeFileSync(
      join(folder, 'nginx.conf'),
      `${main} http { access_log off; ${spools.join(' ')}\n${site}\n}`,
    );
    const child = new Child(nginx, [
      ...(process.getuid() === 0 ? ['-g', 'user root root;'] : []),
      '-e',
      'stderr',
      '-c',
      join(folder, 'nginx.conf'),
    ]);
    await until(async () => {
      if (!child.running) throw new Error(child.stderr);
      const socket = connect(port, '127.0.0.1');
      onCleanup(() => socket.destroy());
      return once(socket, 'connect').catch(() => null);
    }, 'nginx to listen');
  };
}
