// The client library runs in browsers too, so what it shares with a node asks for Node's modules here.

const builtIn = globalThis.process?.getBuiltinModule;

export const nodeCrypto: typeof import('node:crypto') | undefined = builtIn?.('node:crypto');

/** Throws in a browser, and where the module has no build. */
export function loadNative<T>(name: string): T {
  return builtIn('node:module').createRequire(import.meta.url)(name);
}

/** Node warns of a signal with many listeners, and browsers do not. */
export function allowManyListeners(...signals: AbortSignal[]): void {
  builtIn?.('node:events').setMaxListeners(0, ...signals);
}

export function warn(message: string): void {
  if (nodeCrypto) process.emitWarning(message, 'SkepWarning');
  else console.warn(message);
}

/** Resolves once the work that is queued now has run. */
export function nextTurn(): Promise<unknown> {
  return new Promise(globalThis.setImmediate ?? ((resolve) => setTimeout(resolve)));
}

/** Resolves after that time, or as soon as the signal aborts. */
export function pause(milliseconds: number, signal?: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    const end = (): void => {
      clearTimeout(timer);
      signal?.removeEventListener('abort', end);
      resolve();
    };
    const timer = setTimeout(end, signal?.aborted ? 0 : milliseconds);
    signal?.addEventListener('abort', end);
  });
}
