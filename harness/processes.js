import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout as delay } from 'node:timers/promises';
import { onCleanup } from './cleanup.js';

/** Settings of whoever runs this must not point a child at their own node or NATS. */
const isOutsideSetting = (name) => /^(SKEP|NATS)_/.test(name) && name !== 'SKEP_NATS_SERVER';

/** A child process. Cleanup kills it, unless its owner sees to that. */
export class Child {
  stdout = '';
  stderr = '';

  constructor(command, args, { env = {}, owned = false, ...options } = {}) {
    const inherited = Object.entries(process.env).filter(([name]) => !isOutsideSetting(name));
    this.process = spawn(command, args, { env: { ...Object.fromEntries(inherited), ...env }, ...options });
    this.process.stdout.setEncoding('utf8').on('data', (text) => {
      this.stdout += text;
    });
    this.process.stderr.setEncoding('utf8').on('data', (text) => {
      this.stderr += text;
    });
    /** Resolves with the exit code, or the signal's name. */
    this.exited = once(this.process, 'close').then(([code, signal]) => code ?? signal);
    // A program that could not be started has no process to end.
    if (!owned && this.process.pid) onCleanup(() => this.kill());
  }

  get running() {
    return this.process.exitCode === null && this.process.signalCode === null;
  }

  /** Resolves with the match once the output has one. */
  async printed(pattern) {
    const match = () => pattern.exec(this.stdout) ?? pattern.exec(this.stderr);
    await until(() => match() || !this.running, `output that matches ${pattern}`);
    if (!match()) await this.exited;
    if (!match())
      throw new Error(`The process ended without printing ${pattern}:\n${this.stdout}${this.stderr}`);
    return match();
  }

  signal(name) {
    this.process.kill(name);
  }

  kill(signal = 'SIGKILL') {
    this.signal(signal);
    return this.exited;
  }

  stop() {
    return this.kill('SIGINT');
  }
}

/** Resolves with the first truthy result. */
export async function until(condition, what = condition.toString(), timeoutMs = 90_000) {
  const deadline = performance.now() + timeoutMs;
  for (let pause = 5; ; pause = Math.min(pause * 1.5, 100)) {
    const result = await condition();
    if (result) return result;
    if (performance.now() > deadline) throw new Error(`Gave up waiting for ${what}`);
    await delay(pause);
  }
}
