/** How the user has called this program, for the commands that it suggests. */
export function programName(): string {
  return process.env.npm_command ? 'npx skep' : 'skep';
}
