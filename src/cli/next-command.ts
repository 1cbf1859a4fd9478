// Commands that Skep suggests are printed so that they can be pasted into a POSIX shell as they are.

/** How the user has called this program. */
export function programName(): string {
  return process.env.npm_command ? 'npx skep' : 'skep';
}

/** Quotes text as one word, unless it is one already. */
export function shellWord(text: string): string {
  return /^[\w@%+=:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", `'\\''`)}'`;
}
