import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import type { Readable, Writable } from 'node:stream';
import { Refusal } from '../base/refusal.ts';

// The shell becomes the server and leaves a subshell waiting on our pipe (3). If we die, however
// abruptly, the pipe closes and the subshell ends the server. A line on the pipe dismisses it.
// Windows ends a process's children by itself.
const LIFELINE = '(read -r _ <&3 || kill $$) >/dev/null 2>&1 4>&- & exec "$@" 3>&-';
const KILL_AFTER_MS = 10_000;
/** The server cuts off a slow consumer with a mere notice. */
const PROBLEM = /\[(WRN|ERR)\]|Slow Consumer/;
/** Under this number the server has the descriptor that it was given to hold. */
export const HELD_DESCRIPTOR = 4;

/** One run of nats-server, which never outlives this process. */
export class ServerProcess {
  /** Resolves with the client port. */
  readonly ready: Promise<number>;
  readonly exited: Promise<void>;
  private readonly child: ChildProcess;

  /** The server keeps `heldDescriptor` open, and with it any lock, for as long as it lives. */
  constructor(binary: string, args: string[], heldDescriptor: number, onProblem: (line: string) => void) {
    this.child =
      process.platform === 'win32'
        ? spawn(binary, args, { stdio: ['ignore', 'ignore', 'pipe'] })
        : // Detached, so that Ctrl-C reaches the node first and the server stops last.
          spawn('/bin/sh', ['-c', LIFELINE, 'sh', binary, ...args], {
            stdio: ['ignore', 'ignore', 'pipe', 'pipe', heldDescriptor],
            detached: true,
          });
    const lifeline = this.child.stdio[3] as Writable | undefined;
    lifeline?.on('error', () => {});
    this.exited = once(this.child, 'exit').then(
      () => void lifeline?.end('\n'),
      () => {},
    );

    this.ready = new Promise((resolve, reject) => {
      let port = 0;
      let lastLine = 'it printed nothing';
      const lines = createInterface({ input: this.child.stderr as Readable });
      lines.on('line', (line) => {
        lastLine = line.replace(/^.*\[[A-Z]{3}\] /, '');
        port = Number(/client connections on .*:(\d+)$/.exec(line)?.[1] ?? port);
        if (line.endsWith('Server is ready')) resolve(port);
        if (PROBLEM.test(line) && !line.includes('Plaintext passwords')) onProblem(lastLine);
      });
      lines.on('close', () => reject(new Refusal('unavailable', `nats-server did not start: ${lastLine}`)));
    });
  }

  get pid(): number | undefined {
    return this.child.pid;
  }

  async stop(): Promise<void> {
    this.child.kill('SIGINT');
    const deadline = setTimeout(() => this.child.kill('SIGKILL'), KILL_AFTER_MS);
    await this.exited;
    clearTimeout(deadline);
  }
}
