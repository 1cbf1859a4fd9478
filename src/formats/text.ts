/** Skep's text files begin with ASCII, so a zero byte gives UTF-16 away where no mark does. */
export function encodingOf(start: Uint8Array): string {
  const isLittleEndian = (start[0] === 0xff && start[1] === 0xfe) || start[1] === 0;
  const isBigEndian = (start[0] === 0xfe && start[1] === 0xff) || start[0] === 0;
  return isLittleEndian ? 'utf-16le' : isBigEndian ? 'utf-16be' : 'utf-8';
}

export function decodeText(bytes: Uint8Array): string {
  try {
    return new TextDecoder(encodingOf(bytes), { fatal: true }).decode(bytes);
  } catch (cause) {
    throw new Error('it is neither UTF-8 nor UTF-16. Save it as UTF-8', { cause });
  }
}
