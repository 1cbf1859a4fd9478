import { execFileSync } from 'node:child_process';
import { cpSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { findServerBinary } from '../dist/bus/server-binary.js';
import { scratchFolder } from './cleanup.js';
import { freePort } from './nats.js';
import { Child, until } from './processes.js';

/** Three servers on loopback, on infra/nats/nats.conf as it is, with fresh secrets. */
export async function startInfraNats() {
  const folder = scratchFolder();
  const source = fileURLToPath(new URL('../infra/nats', import.meta.url));
  cpSync(join(source, 'nats.conf'), join(folder, 'nats.conf'));
  const addresses = [];
  while (addresses.length < 6) addresses.push(`127.0.0.1:${await freePort()}`);
  const [clients, routes] = [addresses.slice(0, 3), addresses.slice(3)];
  execFileSync(join(source, 'make-secrets.sh'), clients, { cwd: folder });

  const binary = await findServerBinary(console.error);
  const startServer = async (number, listen, routeListen) => {
    const env = {
      SERVER_NAME: `nats-${number}`,
      STORE_DIR: JSON.stringify(scratchFolder()),
      LISTEN: listen,
      ROUTE_LISTEN: routeListen,
      ROUTES: `[${routes.map((route) => `nats://${route}`).join(', ')}]`,
    };
    const server = new Child(binary, ['--config', 'nats.conf'], { cwd: folder, env });
    await server.printed(/Server is ready/);
    return server;
  };
  const servers = await Promise.all(
    clients.map((address, number) => startServer(number, address, routes[number])),
  );
  await until(() => servers.some(({ stderr }) => /metadata leader/.test(stderr)), 'a JetStream leader');

  const secret = (name) => join(folder, 'secrets', name);
  const passwords = readFileSync(secret('passwords.conf'), 'utf8');
  const passwordOf = (user) => new RegExp(`${user}_PASSWORD: "(.*)"`, 'i').exec(passwords)[1];
  return { clients, folder, servers, startServer, secret, passwordOf };
}
