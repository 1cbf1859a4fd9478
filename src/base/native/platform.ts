// The receipt checker runs in browsers too, so what it shares with a node asks for Node's modules here.

const builtIn = globalThis.process?.getBuiltinModule;

export const nodeCrypto: typeof import('node:crypto') | undefined = builtIn?.('node:crypto');

/** Throws in a browser, and where the module has no build. */
export function loadNative<T>(name: string): T {
  return builtIn('node:module').createRequire(import.meta.url)(name);
}
