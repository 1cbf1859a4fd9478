import { createPrivateKey, X509Certificate } from 'node:crypto';
import type { SecureContext, Server, TlsOptions } from 'node:tls';
import { createSecureContext } from 'node:tls';
import type { Logger } from 'pino';
import { exhaustMap, interval } from 'rxjs';
import { messageOf, quote, Refusal } from '../../base/refusal.ts';
import { readUserFile } from '../../base/text/user-files.ts';
import { isoTime } from '../../log/entry-time.ts';
import type { Startup } from '../../node/start/environment.ts';

const CHECK_EVERY_MS = 1000;

type Pair = { cert: Buffer; key: Buffer };
type Paths = { tlsCert: string; tlsKey: string };

/** The certificate of a node's listeners. A renewed one serves the connections that come after it. */
export class Certificate {
  private readonly servers = new Set<Server>();
  private context: SecureContext;
  /** What was last wrong with the files, so that it is logged once. */
  private problem = '';

  private constructor(
    private readonly paths: Paths,
    private readonly logger: Logger,
    private pair: Pair,
  ) {
    this.context = contextOf(pair, paths);
    this.warnIfExpired();
  }

  /** Null without TLS. The teardown stops it from watching its files. */
  static async open({ config: { tlsCert, tlsKey }, logger, teardown }: Startup): Promise<Certificate | null> {
    if (!tlsCert || !tlsKey) return null;
    const paths = { tlsCert, tlsKey };
    const certificate = new Certificate(paths, logger, await readPair(paths));
    // The files are read rather than watched, because renewals replace them, or the links that lead to them.
    const checks = interval(CHECK_EVERY_MS)
      .pipe(exhaustMap(() => certificate.refresh()))
      .subscribe();
    teardown.add(() => checks.unsubscribe());
    return certificate;
  }

  /** The callback covers the second socket that Fastify opens for a name with two addresses. */
  get options(): TlsOptions {
    return { ...this.pair, SNICallback: (_name, done) => done(null, this.context) };
  }

  keepCurrent(server: Server): void {
    this.servers.add(server);
    server.setSecureContext(this.pair);
  }

  private warnIfExpired(): void {
    const end = Date.parse(new X509Certificate(this.pair.cert).validTo);
    if (end < Date.now())
      this.logger.warn(
        `The TLS certificate expired at ${isoTime(end)}, so clients will refuse it. Renew it.`,
      );
  }

  /** A renewal writes two files one after the other, so a pair that does not fit leaves the old one in use. */
  private async refresh(): Promise<void> {
    try {
      const pair = await readPair(this.paths);
      if (!pair.cert.equals(this.pair.cert) || !pair.key.equals(this.pair.key)) {
        [this.context, this.pair] = [contextOf(pair, this.paths), pair];
        for (const server of this.servers) server.setSecureContext(pair);
        this.logger.info('The TLS certificate has changed, and the new one is in use.');
        this.warnIfExpired();
      }
      this.problem = '';
    } catch (error) {
      if (messageOf(error) !== this.problem)
        this.logger.warn(`${messageOf(error)} The earlier certificate stays in use.`);
      this.problem = messageOf(error);
    }
  }
}

async function readPair({ tlsCert, tlsKey }: Paths): Promise<Pair> {
  return { cert: await readUserFile(tlsCert, 'TLS certificate'), key: await readUserFile(tlsKey, 'TLS key') };
}

function contextOf(pair: Pair, { tlsCert, tlsKey }: Paths): SecureContext {
  try {
    if (!pair.cert.includes('-----BEGIN CERTIFICATE'))
      throw new Error('the first file has no certificate in PEM');
    if (!pair.key.includes('PRIVATE KEY-----')) throw new Error('the second file has no private key in PEM');
    if (/ENCRYPTED PRIVATE KEY-----|Proc-Type: 4,ENCRYPTED/.test(pair.key.toString()))
      throw new Error('the key has a passphrase');
    // OpenSSL takes a key of another type than the certificate's, and would then fail every handshake.
    if (!new X509Certificate(pair.cert).checkPrivateKey(createPrivateKey(pair.key)))
      throw new Error('the key is not that of the certificate');
    return createSecureContext(pair);
  } catch (cause) {
    const problem = `The TLS certificate ${quote(tlsCert, 300)} and the key ${quote(tlsKey, 300)} cannot be used: ${messageOf(cause)}.`;
    throw new Refusal(
      'bad_configuration',
      `${problem} Give a certificate and its own key, both in PEM, with no passphrase.`,
      { cause },
    );
  }
}
