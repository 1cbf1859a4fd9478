export function loadAddon(): never {
  throw new Error('A browser runs no native code');
}
